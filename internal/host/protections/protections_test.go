package protections_test

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/internal/host/image/policybuild"
	"github.com/seinit/seinit/internal/host/protections"
	"github.com/seinit/seinit/pkg/source"
)

// breaking has a rule against each line of protections.te, with the attribute that excuses it.
var breaking = [][2]string{
	{"allow %s system_block_device:blk_file w_file_perms;", "may_write_system_disk"},
	{"allow %s root_block_device:blk_file rw_file_perms;", "may_write_system_disk"},
	{"allow %s block_device:blk_file r_file_perms;", "may_open_data_disk"},
	{"allow %s userdata_block_device:blk_file rw_file_perms;", "may_open_data_disk"},
	{"allow %s misc_block_device:blk_file ~{ relabelfrom relabelto };", "may_open_data_disk"},
	{"if (later) { allow %s swap_block_device:blk_file read; }", "may_open_data_disk"},
	{"allow %s self:global_capability_class_set { chown sys_rawio };", "may_use_raw_io"},
	{"allow %[1]s %[1]s:capability mknod;", "may_make_devices"},
	{"allow %s self:capability sys_module;", "may_load_modules"},
	{"allow %s { file_type -system_file }:system module_load;", "may_load_any_module"},
	{"allow %s self:system module_load;", "may_load_any_module"},
	{"allow %s proc_security:file w_file_perms;", "may_weaken_kernel"},
	{"allow %s labeledfs:filesystem remount;", "may_mount"},
	{"allow %s system_file:dir mounton;", "may_mount"},
	{"allow %s shell_exec:file mounton;", "may_mount"},
	{"allow %s vendor_file:file relabelto;", "may_relabel_system"},
	{"allow %s i2c_device:chr_file relabelto;", "may_relabel_system"},
	{"allow %s vendor_data_file:file rx_file_perms;", "may_run_writable_code"},
	{"allow %s shell_data_file:file execute;", "may_run_writable_code"},
	{"allow %s apk_data_file:file execute;", "may_run_writable_code"},
	{"allow %s system_lib_file:file execmod;", "may_run_writable_code"},
	{"allow %s self:process execstack;", "may_run_writable_code"},
	{"allow %s { dev_type -userdata_block_device -cache_block_device -metadata_block_device -misc_block_device -swap_block_device }:blk_file append;", "may_write_system_disk"},
}

const ordinary = `bool later false;
type plain, domain;
type plain_block_device, dev_type;
allow plain plain_block_device:blk_file rw_file_perms;
allow plain dev_type:blk_file getattr;
allow plain vfat:filesystem { mount unmount };
allow plain storage_file:dir mounton;
allow plain vendor_data_file:file { create_file_perms relabelfrom relabelto };
allow plain { vendor_file toolbox_exec }:file rx_file_perms;
allow plain self:process execmem;
`

// overlay gives each breaking rule a domain and a line of its own.
func overlay(excused bool) fstest.MapFS {
	var rules, types strings.Builder
	for i, b := range breaking {
		domain := fmt.Sprint("d", i+1)
		fmt.Fprintf(&rules, b[0]+"\n", domain)
		fmt.Fprintf(&types, "type %s, domain;\n", domain)
		if excused {
			fmt.Fprintf(&types, "typeattribute %s %s;\n", domain, b[1])
		}
	}
	return fstest.MapFS{"a.te": {Data: []byte(ordinary + types.String())}, "b.te": {Data: []byte(rules.String())}}
}

func build(t *testing.T, opts policybuild.Options, files fstest.MapFS) (*policybuild.Policy, error) {
	opts.Vendor = []policybuild.Source{{Name: "mine", FS: files}}
	return policybuild.Build(t.Context(), opts)
}

func TestEachBreachIsWarnedOfAtItsLine(t *testing.T) {
	p, err := build(t, policybuild.Options{}, overlay(false))
	if err != nil {
		t.Fatal(err)
	}
	warned := map[source.Pos]string{}
	for _, w := range p.Warnings {
		warned[w.Pos] += w.Message
	}
	for i, b := range breaking {
		pos := source.Pos{File: "mine/b.te", Line: i + 1}
		if want := fmt.Sprintf(`"typeattribute d%d %s;"`, i+1, b[1]); !strings.Contains(warned[pos], want) {
			t.Errorf("%s: got %q, want %s", pos, warned[pos], want)
		}
		delete(warned, pos)
	}
	if len(warned) > 0 {
		t.Errorf("false alarms: %v", warned)
	}
	_, err = build(t, policybuild.Options{Release: true}, overlay(false))
	if err == nil || !strings.Contains(err.Error(), "mine/b.te:7: ") {
		t.Errorf("a release build: %v", err)
	}
}

// secilc is the judge here: it is given protections.te as ordinary neverallow rules.
func TestSecilcAgrees(t *testing.T) {
	text, err := os.ReadFile("protections.te")
	if err != nil {
		t.Fatal(err)
	}
	with := func(files fstest.MapFS) fstest.MapFS {
		files["private/protections.te"] = &fstest.MapFile{Data: text}
		return files
	}
	for _, release := range []bool{false, true} {
		p, err := build(t, policybuild.Options{Release: release}, with(overlay(true)))
		if err != nil {
			t.Fatalf("the platform and the excused domains, release=%v: %v", release, err)
		}
		policy, err := binpolicy.Parse(p.Binary)
		if err != nil {
			t.Fatal(err)
		}
		a := protections.Access{Source: "d7", Target: "d7", Class: "capability", Perm: "sys_rawio"}
		if protections.Forbidding(policy.Is, a) != nil {
			t.Errorf("%v is forbidden in spite of the exception", a)
		}
		a.Source, a.Target = "undeclared", "undeclared"
		if p := protections.Forbidding(policy.Is, a); p == nil || p.Exception != "may_use_raw_io" {
			t.Errorf("%v: got %v", a, p)
		}
	}
	_, err = build(t, policybuild.Options{}, with(overlay(false)))
	for i, line := range strings.Split(string(text), "\n") {
		if at := fmt.Sprintf("protections.te:%d: ", i+1); strings.HasPrefix(line, "neverallow") && (err == nil || !strings.Contains(err.Error(), at)) {
			t.Errorf("secilc finds nothing that breaks %s%s", at, line)
		}
	}
}

func TestManualListsEachException(t *testing.T) {
	page, err := os.ReadFile("../../../docs/policy.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, p := range protections.All() {
		if !strings.Contains(string(page), "| `"+p.Exception+"` |") {
			t.Errorf("docs/policy.md lacks %s", p.Exception)
		}
	}
}
