package test

import (
	"cmp"
	"flag"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/seinit/seinit/internal/testkit/guesttest"
	"github.com/seinit/seinit/qemu"
)

var (
	firmwareFlag      = flag.String("firmware", "", "run TestFirmwareBoots on these unpacked `trees`, separated by spaces")
	firmwareBoardFlag = flag.String("firmware-board", "", "and on this `board`")
)

// rcWords returns the elements of every path in a tree's rc files and fstabs.
func rcWords(t *testing.T, dir string) map[string]bool {
	words := map[string]bool{}
	err := filepath.WalkDir(dir, func(name string, d fs.DirEntry, err error) error {
		if err == nil && d.Type().IsRegular() && (strings.HasSuffix(name, ".rc") || strings.HasPrefix(d.Name(), "fstab.")) {
			for _, word := range strings.Fields(strings.ReplaceAll(string(must(os.ReadFile(name))), "/", " ")) {
				words[word] = true
			}
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return words
}

var (
	initsDenial  = regexp.MustCompile(`\{ (.*) \} for (.*) scontext=u:r:(kernel|init|vendor_init|ueventd):`)
	deniedObject = regexp.MustCompile(`\b(?:name|path)="([^"]*)"`)
)

// ownDenial reports whether init or ueventd has been denied something that no line of the tree asked for.
func ownDenial(record string, rcWords map[string]bool) bool {
	m := initsDenial.FindStringSubmatch(record)
	if m == nil {
		return false
	}
	permissions, details, domain := m[1], m[2], m[3]
	if strings.Contains(details, "property=") {
		return domain != "vendor_init"
	}
	if domain == "kernel" && !strings.Contains(details, `comm="init"`) {
		return false // a thread of the kernel's
	}
	object := deniedObject.FindStringSubmatch(details)
	return object == nil || domain == "ueventd" || permissions == "watch" || object[1] != "/" && !rcWords[path.Base(object[1])]
}

func TestFirmwareBoots(t *testing.T) {
	if *firmwareFlag == "" {
		t.Skip("needs unpacked firmware: make releases ANDROID=DIR")
	}
	for dir := range strings.FieldsSeq(*firmwareFlag) {
		t.Run(filepath.Base(dir), func(t *testing.T) {
			img := guesttest.Image(t, cmp.Or(*firmwareBoardFlag, "qemu-arm64"))
			img.Android = dir
			// Some rc files quieten the console, which would hide both the end of the boot and denials.
			m, err := qemu.Boot(t.Context(), qemu.Options{Image: img, Append: "ignore_loglevel", Wait: qemu.WaitNone})
			if err != nil {
				t.Fatal(err)
			}
			defer m.Close()
			// This action follows all those of boot. On the way, every daemon of the phone starts, and most of them crash.
			ctx, cancel := qemu.WithTimeout(t.Context(), 10*time.Minute)
			defer cancel()
			_, _, err = m.WaitLog(ctx, 0, func(line string) bool { return strings.Contains(line, "processing action (seinit-rehearsed)") })
			if err != nil {
				t.Fatalf("%v\n%s", err, m.Tail(30))
			}
			log := strings.Join(m.Log(), "\n")
			if !regexp.MustCompile(`loaded SELinux policy .*, enforcing`).MatchString(log) {
				t.Error("the policy is not enforced")
			}
			for _, fault := range regexp.MustCompile(`.*(contained a panic|ueventd: (make|link|relabel) |file_contexts:\d+: pattern).*`).FindAllString(log, 10) {
				t.Error(fault)
			}
			words, asked := rcWords(t, dir), map[string]bool{}
			for _, record := range m.Denials() {
				if ownDenial(record, words) {
					t.Error(record)
				} else if d := initsDenial.FindStringSubmatch(record); d != nil && !strings.Contains(record, "property=") {
					asked[d[3]+" "+d[1]+" "+deniedObject.FindString(d[2])] = true
				}
			}
			for denial := range asked {
				t.Log("denied to a line of the tree:", denial)
			}
		})
	}
}
