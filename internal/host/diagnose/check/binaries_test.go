package check

import (
	"bytes"
	"debug/elf"
	wire "encoding/binary"
	"maps"
	"testing"
)

const loader = "/lib/ld-linux-aarch64.so.1"

// elfFile makes an ELF file of headers alone. One without a loader or libraries looks like Go's.
func elfFile(machine elf.Machine, loader string, needed ...string) string {
	put := func(b *bytes.Buffer, values ...any) {
		for _, v := range values {
			_ = wire.Write(b, wire.LittleEndian, v)
		}
	}
	var dynamic, file bytes.Buffer
	names := "\x00.gopclntab\x00" + loader + "\x00"
	for _, lib := range needed {
		put(&dynamic, elf.Dyn64{Tag: int64(elf.DT_NEEDED), Val: uint64(len(names))})
		names += lib + "\x00"
	}
	const header, prog, section = 64, 56, 64
	const start = header + prog + 3*section
	interp := elf.Prog64{Off: start + 12, Filesz: uint64(len(loader) + 1)}
	dynamicSection := elf.Section64{Type: uint32(elf.SHT_DYNAMIC), Off: start + uint64(len(names)), Size: uint64(dynamic.Len()), Link: 1}
	if loader != "" {
		interp.Type = uint32(elf.PT_INTERP)
	} else if needed == nil {
		dynamicSection.Name = 1
	}
	put(&file, elf.Header64{
		Ident: [16]byte{0x7f, 'E', 'L', 'F', 2, 1, 1}, Type: uint16(elf.ET_DYN), Machine: uint16(machine), Version: 1,
		Phoff: header, Shoff: header + prog, Ehsize: header, Phentsize: prog, Phnum: 1, Shentsize: section, Shnum: 3, Shstrndx: 1,
	}, interp, elf.Section64{}, elf.Section64{Type: uint32(elf.SHT_STRTAB), Off: start, Size: uint64(len(names))}, dynamicSection)
	return file.String() + names + dynamic.String()
}

// withProgram makes the sound tree an arm64 image of ours, with the given daemon.
func withProgram(daemon string, more files) files {
	static := elfFile(elf.EM_AARCH64, "")
	all := files{
		"/system/bin/init": static, "/system/bin/mksh": static, loader: static, "/system/bin/daemon": daemon,
		systemProp: "ro.product.system.name=seinit\n",
	}
	maps.Copy(all, more)
	return all
}

func TestProgramsThatRun(t *testing.T) {
	library, dynamic := elfFile(elf.EM_AARCH64, "", "ld-linux-aarch64.so.1"), elfFile(elf.EM_AARCH64, loader, "liba.so")
	for name, changes := range map[string]files{
		"a script":        withProgram("#!/system/bin/sh -e\nexit\r\n", nil),
		"32 bits":         withProgram(elfFile(elf.EM_ARM, ""), nil),
		"a library":       withProgram(dynamic, files{"/lib/liba.so": "->liba.so.1", "/lib/liba.so.1": library}),
		"an exported one": withProgram(dynamic, files{"/vendor/lib/liba.so": library, vendorRC: "on init\nexport LD_LIBRARY_PATH /vendor/lib"}),
		"one in /data":    withProgram(dynamic, files{vendorRC: "on init\nexport LD_LIBRARY_PATH /data/lib"}),
	} {
		if findings, _ := run(t, plant(t, changes)); findings != "" {
			t.Errorf("%s:\n%s", name, findings)
		}
	}
}
