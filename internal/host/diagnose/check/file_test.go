package check

import (
	"errors"
	"path/filepath"
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/testkit/policytest"
	"github.com/seinit/seinit/internal/testkit/texttest"
)

func checkFile(t *testing.T, file string) string {
	t.Helper()
	r, err := File(t.Context(), file, Options{})
	if err != nil {
		t.Fatal(err)
	}
	r.Unfolded = true
	return printed(t, r, filepath.Dir(file)+"/")
}

// The last line of each file is its only fault, however an editor has saved it.
func TestFileAlone(t *testing.T) {
	for name, text := range map[string]string{
		"a.rc":              "service s /p\nbogus",
		"B.RC":              "on boot\nbogus",
		"ueventd.board.rc":  "/dev/a 0600 root root\n/dev/b 0600",
		"fstab.board":       "/dev/a /data ext4 ro wait\n/dev/b /cache",
		"build.prop":        "a=1\nb",
		"file_contexts":     "/a u:object_r:a:s0\n/b",
		"property_contexts": "a u:object_r:a:s0\nb",
		"seapp_contexts":    "user=_app domain=a\nbogus",
		"service_contexts":  "a u:object_r:a:s0\nb",
	} {
		for form, data := range texttest.Forms("# comment\n" + text + "\n") {
			got := checkFile(t, filepath.Join(texttest.Dir(t, files{name: data}), name))
			if !strings.HasPrefix(got, name+":3: error: ") || !strings.HasSuffix(got, "[syntax]\n") || strings.Count(got, "\n") != 1 {
				t.Errorf("%s, %s:\n%s", name, form, got)
			}
		}
	}
}

func TestFileInItsTree(t *testing.T) {
	root := plant(t, files{vendorRC: "service gps /vendor/bin/gps\n", vendorProp: "a fault of another file"})
	if got := checkFile(t, root.Path(vendorRC)); !strings.HasPrefix(got, "my.rc:1: error") || !strings.HasSuffix(got, "[no-transition]\n") || strings.Count(got, "\n") != 1 {
		t.Errorf("got\n%s", got)
	}
}

func TestFileKindByContent(t *testing.T) {
	dir := texttest.Dir(t, files{"p.bin": string(policytest.Compile(t, 30, policytest.Platform+"(typepermissive app)")), "notes.txt": "text"})
	if got := checkFile(t, dir+"/p.bin"); !strings.Contains(got, "app is permissive") {
		t.Errorf("got %q", got)
	}
	if _, err := File(t.Context(), dir+"/notes.txt", Options{}); !errors.Is(err, ErrUnknownKind) {
		t.Errorf("got %v", err)
	}
}

func TestFindingsEnd(t *testing.T) {
	got := checkFile(t, texttest.Dir(t, files{"a.rc": "on boot\n" + strings.Repeat("chmod 9 /a\n", 2*maxFindings)})+"/a.rc")
	if strings.Count(got, "\n") != maxFindings+1 || !strings.HasSuffix(got, "[limit]\n") {
		t.Errorf("%d findings", strings.Count(got, "\n"))
	}
}

func TestIncompleteTree(t *testing.T) {
	findings, notes := run(t, texttest.Tree(t, files{"/init.rc": "service a /system/bin/a\nservice b /system/bin/b\non boot\nstart c\n"}))
	if !strings.HasPrefix(findings, "/init.rc:4: warning: there is no service 'c'") || strings.Count(findings, "\n") != 1 {
		t.Errorf("findings:\n%s", findings)
	}
	for _, lack := range []string{"no policy", "no file_contexts", "no property_contexts", "ueventd.rc", "whether programs exist"} {
		if !strings.Contains(strings.Join(notes, "\n"), lack) {
			t.Errorf("no note says %q: %q", lack, notes)
		}
	}
}

// Firmware dumps drop /bin and /system/vendor, which a device has.
func TestLinksLostInUnpacking(t *testing.T) {
	const text = "service a /bin/init\nservice b /system/vendor/bin/b\n"
	for system, missing := range map[string]int{"/system": 2, "/system/system": 0} {
		findings, _ := run(t, texttest.Tree(t, files{system + "/etc/init/hw/init.rc": text, system + "/bin/init": "a program", "/vendor/bin/b": "a program"}))
		if strings.Count(findings, "[missing-program]") != missing {
			t.Errorf("%s:\n%s", system, findings)
		}
	}
}

func TestGuessedProperties(t *testing.T) {
	_, notes := run(t, texttest.Tree(t, files{
		"/init.rc":          "import /init.${ro.hardware}.rc\nimport /init.${ro.zygote}.rc\n",
		"/init.b.rc":        "import /init.${ro.hardware}.usb.rc\nimport /init.${ro.hardware}.${ro.soc}.rc\n",
		"/init.zygote32.rc": "", "/init.b.usb.rc": "", "/init.b.i.MX.rc": "",
	}))
	for _, guess := range []string{"ro.hardware=b,", "ro.zygote=zygote32,", "ro.soc=i.MX,"} {
		if !strings.Contains(strings.Join(notes, "\n"), guess) {
			t.Errorf("%s was not guessed: %q", guess, notes)
		}
	}
}
