package conformance

import (
	"bytes"
	"context"
	"debug/elf"
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/rogpeppe/go-internal/txtar"

	"github.com/seinit/seinit/internal/format/release"
	"github.com/seinit/seinit/internal/host/hosttool"
	"github.com/seinit/seinit/internal/host/image/android"
	"github.com/seinit/seinit/internal/host/image/fstree"
)

// Levels gives the API level of each release that the stage can be.
var Levels = map[int]release.API{
	9: release.Android9, 10: release.Android10, 11: release.Android11, 12: release.Android12,
	13: release.Android13, 14: release.Android14, 15: release.Android15,
}

// A stage is the small system in which either init runs. It is the same for
// both, and laid out as the release wants it.
type stage struct {
	Boot
	fstree.Tree
	work string // a folder on the host
	err  error
}

func (s *stage) add(name string, n *fstree.Node) {
	if s.err == nil {
		_, s.err = s.Add(name, n)
	}
}

func (s *stage) text(name, text string) { s.add(name, fstree.File(0o644, []byte(text))) }

func (s *stage) compose(ctx context.Context) error {
	ours := s.Tree[android.Init]
	for _, name := range []string{"/system/etc/init", "/system/etc/cgroups.json", "/system/etc/task_profiles.json", android.Init} {
		s.Remove(name)
	}
	for name := range strings.FieldsSeq("acct apex bootstrap-apex debug_ramdisk linkerconfig system_ext t") {
		s.add("/"+name, fstree.Dir(0o755))
	}
	if err := s.addFixtures(); err != nil {
		return err
	}
	if err := s.addPolicy(ctx); err != nil {
		return err
	}
	s.add("/system/bin/judge", fstree.HostFile(0o755, s.Probe))
	s.add("/system/bin/idle", fstree.File(0o755, idleProgram()))
	var plan strings.Builder
	for _, scenario := range s.Scenarios {
		for _, f := range scenario.files {
			s.add(f.path, f.node())
		}
		fmt.Fprintf(&plan, "scenario %s %s\n", scenario.Name, scenario.Mode)
		for _, step := range scenario.Steps {
			plan.WriteString(step.Text + "\n")
		}
	}
	s.text("/system/etc/judge.plan", plan.String())
	place := android.Init
	if s.Release < 10 {
		place = "/init"
		s.Remove(place)
	}
	if s.Firmware != nil {
		return s.borrowInit(place)
	}
	s.add(place, ours)
	return s.err
}

// addFixtures adds the files of stage.txtar. After a file's path may come the
// first and last release that have it. Files of one path are joined.
func (s *stage) addFixtures() error {
	archive, err := txtar.ParseFile(filepath.Join(s.Dir, "stage.txtar"))
	if err != nil {
		return err
	}
	texts := map[string]string{}
	for _, f := range archive.Files {
		name, first, last := "", 0, s.Release
		_, _ = fmt.Sscan(f.Name, &name, &first, &last)
		if name == "/system/etc/init/hw/init.rc" && s.Release < 11 {
			name = "/init.rc"
		}
		if first <= s.Release && s.Release <= last {
			texts[name] += strings.NewReplacer("@API@", fmt.Sprint(Levels[s.Release]), "@RELEASE@", fmt.Sprint(s.Release)).Replace(string(f.Data))
		}
	}
	for name, text := range texts {
		if s.text(name, text); s.err == nil && strings.HasPrefix(text, "#!") {
			s.Tree[name].Mode |= 0o111
		}
	}
	return s.err
}

// addPolicy compiles the policy, and gives it hashes by which every release takes it.
func (s *stage) addPolicy(ctx context.Context) error {
	const precompiled = "/vendor/etc/selinux/precompiled_sepolicy"
	source, compiled := filepath.Join(s.work, "policy.cil"), filepath.Join(s.work, "policy")
	if err := os.WriteFile(source, s.Tree["/system/etc/selinux/plat_sepolicy.cil"].Data, 0o644); err != nil {
		return err
	}
	if _, err := hosttool.Run(ctx, "secilc", "-c", "30", "-o", compiled, "-f", os.DevNull, source); err != nil {
		return err
	}
	s.add(precompiled, fstree.HostFile(0o644, compiled))
	hashes := map[string]string{"/system/etc/selinux/plat_and_mapping_sepolicy.cil.sha256": "plat_and_mapping"}
	if s.Release >= 10 {
		clear(hashes)
		for partition, name := range map[string]string{"system": "plat", "system_ext": "system_ext", "product": "product"} {
			hashes["/"+partition+"/etc/selinux/"+name+"_sepolicy_and_mapping.sha256"] = name + "_sepolicy_and_mapping"
		}
	}
	for name, twin := range hashes {
		s.text(name, "same\n")
		s.text(precompiled+"."+twin+".sha256", "same\n")
	}
	return s.err
}

// borrowInit adds the firmware's init, with its loader and libraries.
func (s *stage) borrowInit(place string) error {
	program := s.Firmware.File(place)
	if program == nil {
		return fmt.Errorf("the tree has no %s", place)
	}
	s.add(place, program.Copy())
	var seen []string
	for queue := []*fstree.Node{program}; len(queue) > 0; queue = queue[1:] {
		object, err := queue[0].Object()
		if err != nil {
			return err
		}
		if loader := s.Firmware.File(object.Loader); loader != nil {
			s.add(object.Loader, loader.Copy())
		}
		dir := map[elf.Machine]string{elf.EM_AARCH64: "/system/lib64/", elf.EM_ARM: "/system/lib/"}[object.Machine]
		for _, name := range object.Libraries {
			if slices.Contains(seen, name) || name == "ld-android.so" { // the loader itself
				continue
			}
			library := s.Firmware.File(dir + "bootstrap/" + name)
			if library == nil {
				library = s.Firmware.File(dir + name)
			}
			if library == nil {
				return fmt.Errorf("%s needs %s, which the tree lacks", queue[0].Origin, name)
			}
			s.add(dir+name, library.Copy())
			seen, queue = append(seen, name), append(queue, library)
		}
	}
	return s.err
}

// idleProgram returns an arm64 program that only waits. With no runtime to
// change its limits, signals or descriptors, /proc shows what init gave it.
func idleProgram() []byte {
	code := []uint32{
		0xd2800000, 0xd2800001, 0xd2800002, 0xd2800003, // x0 to x3 are 0
		0xd2800928, 0xd4000001, // ppoll
		0x17fffffa, // again
	}
	const base, headerSize, segmentSize = 0x10000, 64, 56
	size := uint64(headerSize + segmentSize + 4*len(code))
	var out bytes.Buffer
	_ = binary.Write(&out, binary.LittleEndian, elf.Header64{
		Ident: [16]byte{0x7f, 'E', 'L', 'F', byte(elf.ELFCLASS64), byte(elf.ELFDATA2LSB), byte(elf.EV_CURRENT)},
		Type:  uint16(elf.ET_EXEC), Machine: uint16(elf.EM_AARCH64), Version: uint32(elf.EV_CURRENT),
		Entry: base + headerSize + segmentSize, Phoff: headerSize, Ehsize: headerSize, Phentsize: segmentSize, Phnum: 1,
	})
	_ = binary.Write(&out, binary.LittleEndian, elf.Prog64{
		Type: uint32(elf.PT_LOAD), Flags: uint32(elf.PF_R | elf.PF_X), Vaddr: base, Filesz: size, Memsz: size, Align: base,
	})
	_ = binary.Write(&out, binary.LittleEndian, code)
	return out.Bytes()
}
