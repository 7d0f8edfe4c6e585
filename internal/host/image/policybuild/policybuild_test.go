package policybuild

import (
	"bytes"
	"encoding/binary"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/fstest"
	"unicode/utf16"

	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/internal/format/policyfiles"
	"github.com/seinit/seinit/pkg/tree"
)

type files = map[string]string

func overlay(content files) Source {
	fsys := fstest.MapFS{}
	for name, text := range content {
		fsys[name] = &fstest.MapFile{Data: []byte(text)}
	}
	return Source{Name: "my board, é/sepolicy", FS: fsys}
}

func build(t *testing.T, opts Options, content files) *Policy {
	t.Helper()
	opts.Vendor = append(opts.Vendor, overlay(content))
	p, err := Build(t.Context(), opts)
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func parse(t *testing.T, data []byte) *binpolicy.Policy {
	t.Helper()
	db, err := binpolicy.Parse(data)
	if err != nil {
		t.Fatal(err)
	}
	return db
}

func TestFaultsNameTheirSource(t *testing.T) {
	const foo = "type foo, domain;\n"
	for name, c := range map[string]struct {
		file, text string
		want       []string
	}{
		"syntax":          {"a.te", "\noops", []string{`my board, é/sepolicy/a.te:2: syntax error at "oops"`}},
		"last semicolon":  {"a.te", foo + "allow foo foo:file read", []string{"a.te:2: ", "lacks its closing ;"}},
		"in a macro":      {"a.te", foo + "\nset_prop(foo, nope)\n", []string{"a.te:3: unknown type nope"}},
		"unknown macro":   {"a.te", foo + "frob(foo)\n", []string{"a.te:2: ", "there is no macro frob"}},
		"open macro":      {"a.te", foo + "set_prop(foo,\n", []string{"a.te:2: the ( of this macro is never closed"}},
		"nested macros":   {"a.te", "define(`x', `len(x)')x\n", []string{"a.te:1: ", "limit of 1024"}},
		"endless macro":   {"a.te", "define(`x', `" + strings.Repeat("a", 9999) + " x')x\n", []string{"a.te:1: ", "limit of 32 MiB"}},
		"command":         {"a.te", "esyscmd(`true')\n", []string{"a.te:1: ", "there is no macro esyscmd"}},
		"private name":    {"a.te", "\ntype adbd, domain;\n", []string{"a.te:2: ", "adbd is also declared at rootfs/parts/adb/sepolicy/private/adbd.te:", "rename yours"}},
		"name in a macro": {"a.te", "vendor_internal_prop(sntpd_prop)\n", []string{"a.te:1: ", "sntpd_prop is also declared at", "delete this declaration"}},
		"taken name":      {"a.te", "type shell, domain;\n", []string{"a.te:1: ", "also declared at rootfs/sepolicy/public/shell.te:"}},
		"wrong file":      {"a.te", "portcon tcp 1 u:object_r:port:s0\n", []string{"a.te:1: ", "belongs in a file named port_contexts"}},
		"no-break space":  {"a.te", foo + "allow\u00a0foo foo:file read;\n", []string{"a.te:2: no-break space (U+00A0)"}},
		"curly quote":     {"a.te", foo + "userdebug_or_eng(`permissive foo;’)\n", []string{"a.te:2: curly quote"}},
		"semicolon":       {"genfs_contexts", "\ngenfscon proc /x u:object_r:proc:s0;\n", []string{"genfs_contexts:2: stray ';'"}},
		"label semicolon": {"file_contexts", "#\n/x u:object_r:rootfs:s0;\n", []string{"file_contexts:2: stray ';'"}},
		"label's type":    {"file_contexts", "/x u:object_r:nope:s0\n", []string{"file_contexts:1: the policy has no type nope"}},
		"label's pattern": {"file_contexts", "\n/x( u:object_r:rootfs:s0\n", []string{"é/sepolicy/file_contexts:2: pattern"}},
		"same property":   {"property_contexts", "debug. u:object_r:log_prop:s0\n", []string{"é/sepolicy/property_contexts:1: ", "private/property_contexts:"}},
		"transitions":     {"a.te", foo + "type_transition init toolbox_exec:process foo;\n", []string{"a.te:2: ", "Conflicting type rules"}},
		"mapping":         {"private/compat/0.9.cil", "; old\n(typeattributeset sysfs_0_9 (nope))\n", []string{"0.9.cil:2: "}},
		"neverallow": {"a.te", foo + "# why\nallow foo kernel:security load_policy;\n",
			[]string{`a.te:3: "allow foo kernel:security load_policy;" breaks the neverallow at rootfs/sepolicy/private/neverallow.te:`, "security load_policy;"}},
		"neverallow under a boolean": {"a.te", "bool b false;\nif (b) {\n  allow shell device:chr_file rw_file_perms;\n}\n",
			[]string{`a.te:3: "allow shell device:chr_file rw_file_perms;" breaks the neverallow at `}},
		"audit log": {"a.te", foo + "allow foo audit_data_file:file append;\n", []string{"a.te:2: ", "neverallow { domain -auditd }"}},
		"vendor's neverallow": {"a.te", "\nneverallow shell\n debug_prop:property_service set;\n",
			[]string{"rootfs/sepolicy/private/shell.te:", "a.te:2: neverallow shell debug_prop:property_service set;"}},
	} {
		t.Run(name, func(t *testing.T) {
			_, err := Build(t.Context(), Options{Vendor: []Source{overlay(files{c.file: c.text})}})
			for _, want := range c.want {
				if err == nil || !strings.Contains(err.Error(), want) {
					t.Errorf("got %v, want %q", err, want)
				}
			}
		})
	}
}

func TestVendorSeesOnlyPublicTypes(t *testing.T) {
	_, err := Build(t.Context(), Options{Vendor: []Source{overlay(files{
		"private/secret.te": "type secret, file_type;\n",
		"a.te":              "allow shell secret:file read;\n",
	})}})
	if err == nil || !strings.Contains(err.Error(), "a.te:1: unknown type secret: it is private to the platform") {
		t.Errorf("got %v", err)
	}
}

func TestRelease(t *testing.T) {
	db := parse(t, build(t, Options{Release: true}, files{"a.te": "type foo, domain;\nuserdebug_or_eng(`permissive foo;')\n"}).Binary)
	if domains := db.Permissive(); len(domains) > 0 {
		t.Errorf("permissive: %v", domains)
	}
	for _, domain := range db.Types() {
		if db.Allows(domain, "kernel", "security", "setenforce") {
			t.Errorf("%s may leave enforcing mode", domain)
		}
		if db.Allows(domain, "kernel", "security", "load_policy") != (domain == "init") {
			t.Errorf("only init should load a policy, and %s differs", domain)
		}
	}
	for text, want := range map[string]string{
		"type foo, domain;\npermissive foo;\n":        "a.te:2: foo is permissive",
		"\nallow shell kernel:security setenforce;\n": "a.te:2: ",
	} {
		_, err := Build(t.Context(), Options{Release: true, Vendor: []Source{overlay(files{"a.te": text})}})
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestOrdinaryFiles(t *testing.T) {
	plain := files{
		// Joined carelessly, the last line of each would swallow the first of the next.
		"a.te":              "type foo, domain;\nset_prop(foo, debug_prop)\n# end\n",
		"b c,é.te":          "type foo_file, file_type;\nuserdebug_or_eng(`\nallow foo foo_file:file r_file_perms;\n')\n# end\n",
		"genfs_contexts":    "genfscon proc /foo u:object_r:proc_stat:s0\n# end\n",
		"file_contexts":     "/foo u:object_r:foo_file:s0\n# end\n",
		"z/file_contexts":   "/bar -- u:object_r:foo_file:s0\n",
		"property_contexts": "foo. u:object_r:debug_prop:s0\n",
	}
	rules := func(p *Policy) (lines []string) {
		for _, name := range []string{"vendor_file_contexts", "vendor_property_contexts"} {
			for line := range strings.Lines(string(p.Contexts[name])) {
				if line[0] != '#' {
					lines = append(lines, strings.Join(strings.Fields(line), " "))
				}
			}
		}
		return lines
	}
	want := build(t, Options{}, plain)
	if !parse(t, want.Binary).Allows("foo", "foo_file", "file", "read") || len(rules(want)) != 3 {
		t.Fatalf("the overlay is not in the policy: %q", rules(want))
	}
	for name, change := range map[string]func(string) string{
		"Notepad": func(s string) string { return "\ufeff" + strings.ReplaceAll(strings.TrimSpace(s), "\n", "\r\n") },
		"spaces and Latin-1": func(s string) string {
			return strings.NewReplacer(" ", "\t", "\n", " \t\n").Replace(s) + "# l'\xe9t\xe9\xa0\xff"
		},
		"UTF-16 and Chinese": func(s string) string {
			data, _ := binary.Append(nil, binary.LittleEndian, utf16.Encode([]rune("\ufeff"+s+"# 设备 “策略”")))
			return string(data)
		},
	} {
		changed := files{}
		for file, text := range plain {
			changed[file] = change(text)
		}
		if got := build(t, Options{}, changed); !bytes.Equal(got.Binary, want.Binary) || !slices.Equal(rules(got), rules(want)) {
			t.Errorf("%s: another policy, with the contexts %q", name, rules(got))
		}
	}
}

// compileTree does with an image's files what init does.
func compileTree(t *testing.T, content map[string][]byte) (policyfiles.Choice, *binpolicy.Policy, error) {
	t.Helper()
	dir := t.TempDir()
	fsys := fstest.MapFS{}
	for name, data := range content {
		fsys[name[1:]] = &fstest.MapFile{Data: data}
	}
	if err := os.CopyFS(dir, fsys); err != nil {
		t.Fatal(err)
	}
	root, _ := tree.Open(dir)
	choice, err := policyfiles.Choose(root)
	if err != nil || choice.Binary != "" {
		return choice, nil, err
	}
	var paths []string
	for _, name := range choice.CIL {
		paths = append(paths, root.Path(name))
	}
	output := filepath.Join(dir, "compiled")
	if out, err := exec.Command("secilc", policyfiles.CompileArgs(paths, output, os.DevNull)...).CombinedOutput(); err != nil {
		t.Fatalf("secilc: %v\n%s", err, out)
	}
	data, _ := os.ReadFile(output)
	return choice, parse(t, data), nil
}

func TestOldVendorOnNewPlatform(t *testing.T) {
	vendor := files{"hal.te": "type hal, domain;\nallow hal sysfs_leds:file write;\nallow hal { dev_type -device -kmem_device -port_device -gpio_device }:chr_file read;\n"}
	old := build(t, Options{}, vendor)
	if choice, _, err := compileTree(t, old.Files); err != nil || choice.Binary != vendorDir+"precompiled_sepolicy" {
		t.Fatalf("the image as built: %+v, %v", choice, err)
	}
	newer := build(t, Options{}, files{
		"version":                "2.0\n",
		"public/split.te":        "type sysfs_backlight, fs_type, sysfs_type;\ntype sysfs_unrelated, fs_type, sysfs_type;\ntype gpio_pin_device, dev_type;\n",
		"private/compat/1.0.cil": "(typeattributeset sysfs_leds_1_0 (sysfs_leds sysfs_backlight))\n(typeattributeset gpio_device_1_0 (gpio_device gpio_pin_device))\n",
	})
	mixed := maps.Clone(newer.Files)
	for name, data := range old.Files {
		if strings.HasPrefix(name, vendorDir) {
			mixed[name] = data
		}
	}
	_, db, err := compileTree(t, mixed)
	if err != nil || db == nil {
		t.Fatalf("not compiled: %v", err)
	}
	for access, want := range map[[3]string]bool{
		{"sysfs_leds", "file", "write"}:         true,
		{"sysfs_backlight", "file", "write"}:    true,
		{"sysfs_unrelated", "file", "write"}:    false,
		{"i2c_device", "chr_file", "read"}:      true,
		{"gpio_pin_device", "chr_file", "read"}: false, // what was left out stays out
	} {
		if db.Allows("hal", access[0], access[1], access[2]) != want {
			t.Errorf("%v: want %v", access, want)
		}
	}
	delete(mixed, platDir+"mapping/1.0.cil")
	if _, _, err := compileTree(t, mixed); err == nil || !strings.Contains(err.Error(), "platform version 1.0") {
		t.Errorf("without the mapping: %v", err)
	}
}

func TestOverlayReplacesThePlatform(t *testing.T) {
	edited := files{}
	sources, err := BuiltinFiles()
	if err != nil {
		t.Fatal(err)
	}
	for name, data := range sources {
		edited[name] = strings.ReplaceAll(string(data), "set_prop(shell, security_prop)", "")
	}
	db := parse(t, build(t, Options{}, edited).Binary)
	if db.Allows("shell", "security_prop", "property_service", "set") || !db.Allows("shell", "debug_prop", "property_service", "set") {
		t.Error("the edit did not take the one right away")
	}
}

func FuzzCIL(f *testing.F) {
	f.Add(";;* lmx 1 a.te\n(neverallow a b (file (read)))\n(typetransition a b file \"x y\" c) ; comment")
	f.Fuzz(func(t *testing.T, text string) {
		nodes, err := parseCIL(text)
		if err != nil {
			return
		}
		once := formatCIL(nodes)
		if again, err := parseCIL(string(once)); err != nil || !bytes.Equal(formatCIL(again), once) {
			t.Errorf("%q does not survive being written as %q: %v", text, once, err)
		}
	})
}
