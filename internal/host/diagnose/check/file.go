package check

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/internal/format/ids"
	"github.com/seinit/seinit/internal/format/netconf"
	"github.com/seinit/seinit/internal/format/packetcontexts"
	"github.com/seinit/seinit/internal/format/property/contexts"
	"github.com/seinit/seinit/internal/format/property/propfile"
	"github.com/seinit/seinit/internal/host/diagnose/treepolicy"
	"github.com/seinit/seinit/pkg/selinux/app"
	"github.com/seinit/seinit/pkg/selinux/app/macperm"
	"github.com/seinit/seinit/pkg/selinux/label"
	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/pkg/tree"
)

// kind is a format, which Android tells by a file's name.
type kind string

const (
	unknownFile kind = ""
	initFile    kind = "init"
	ueventdFile kind = "ueventd"
	fstabFile   kind = "fstab"
	propFile    kind = "prop"
	networkFile kind = "netcfg"
	rulesFile   kind = "te"
	voldFile    kind = "vold"
	// Each of these is how such a file's name ends.
	fileContexts     kind = "file_contexts"
	propertyContexts kind = "property_contexts"
	appContexts      kind = "seapp_contexts"
	serviceContexts  kind = "service_contexts"
	packetContexts   kind = "packet_contexts"
	otherContexts    kind = "_contexts"
	macPermissions   kind = "mac_permissions.xml"
	cilFile          kind = ".cil"
	policyFile       kind = "sepolicy"
)

func kindOf(name string) kind {
	name = strings.ToLower(name)
	switch suffix := func(s string) bool { return strings.HasSuffix(name, s) }; {
	case suffix(".rc") && strings.Contains(name, "ueventd"):
		return ueventdFile
	case suffix(".rc"):
		return initFile
	case suffix(".prop") || name == "prop.default":
		return propFile
	case strings.HasPrefix(name, "vold.fstab") || name == "twrp.fstab":
		return voldFile
	case suffix(".te"):
		return rulesFile
	case strings.Contains(name, "fstab") && !slices.Contains(strings.Fields(".bp .c .cpp .dts .dtsi .h .in .md .mk .py .sh .so .txt .xml"), filepath.Ext(name)):
		return fstabFile
	case name == "netcfg.conf":
		return networkFile
	}
	for _, k := range []kind{fileContexts, propertyContexts, appContexts, serviceContexts, packetContexts, otherContexts, macPermissions, cilFile, policyFile} {
		if strings.HasSuffix(name, string(k)) {
			return k
		}
	}
	return unknownFile
}

// ErrUnknownKind is the error for a file whose format cannot be told.
var ErrUnknownKind = errors.New("cannot tell the format from the name: want *.rc, ueventd*.rc, fstab*, *.prop, *_contexts, *.te, netcfg.conf, mac_permissions.xml, *.cil or a binary policy")

// inPartition matches the host path of a file that lies where Android reads it.
var inPartition = regexp.MustCompile(`^(.+?)/(system/system|vendor/odm|system|system_ext|product|vendor|odm)/` +
	`(etc/init/(hw/)?[^/]+\.rc|etc/selinux/(plat|system_ext|product|vendor|odm)_(file|property|seapp|packet)_contexts|etc/fstab\.[^/]+|(etc/)?ueventd\.rc|build\.prop)$`)

// File checks one file: as part of its tree if it lies in one, and else by itself.
func File(ctx context.Context, file string, opts Options) (*Report, error) {
	abs, err := filepath.Abs(file)
	if err != nil {
		return nil, err
	}
	k := kindOf(filepath.Base(file))
	if start, _ := head(file); k == unknownFile && binpolicy.IsPolicy([]byte(start)) {
		k = policyFile
	}
	if k == unknownFile {
		return nil, fmt.Errorf("%s: %w", file, ErrUnknownKind)
	}
	c := newChecker(tree.Root{}, opts)
	c.alone, c.ids = true, &ids.Table{}
	c.note("not checked: whatever needs the rest of the tree, such as imports, programs, labels and the policy's rules")
	c.checkAlone(file, k)
	alone := c.report()

	info, err := os.Lstat(file)
	match := inPartition.FindStringSubmatch(abs)
	if err != nil || !info.Mode().IsRegular() || match == nil {
		return alone, nil
	}
	root, err := tree.Open(match[1])
	if err != nil {
		return nil, err
	}
	r, err := Tree(ctx, root, opts)
	if err != nil {
		return nil, err
	}
	r.firmware = false // its findings are not folded with those of other files
	r.Notes = slices.Insert(r.Notes, 0, "checked as part of the tree "+root.Dir())
	r.Findings = slices.DeleteFunc(r.Findings, func(p source.Problem) bool { return p.File != abs })
	for i := range r.Findings {
		r.Findings[i].File = file
	}
	// The tree may not read the file at all, if another takes its place.
	if len(r.Findings) == 0 {
		r.Findings = slices.DeleteFunc(alone.Findings, func(p source.Problem) bool { return p.Rule != "syntax" })
	}
	return r, nil
}

func (c *checker) checkAlone(file string, k kind) {
	var problems source.Problems
	switch k {
	case initFile:
		s := newScript()
		s.open = "only this file was read"
		c.parseRC(s, file, false, false)
		c.checkScript(s)
	case ueventdFile:
		c.checkUeventdFile(file)
	case fstabFile:
		c.checkFstab(file)
	case propFile:
		var lines []propfile.Line
		lines, problems = propfile.Parse(file, c.read(file))
		for _, line := range lines {
			if line.Import == "" {
				c.checkSet(line.Pos, line.Name, line.Value, false)
			}
		}
	case fileContexts:
		c.files, problems = label.Parse(label.Source{Name: file, Text: withoutMacros(c.read(file))})
		c.unreachableFileRules()
		c.idleFileRules()
	case propertyContexts:
		entries, faults := contexts.Parse(file, withoutMacros(c.read(file)))
		c.add(faults)
		c.checkPropertyEntries(entries)
		_, problems = contexts.Join(entries, false)
	case appContexts:
		_, problems = app.Parse(file, withoutMacros(c.read(file)))
	case serviceContexts:
		c.checkServiceContexts(file)
	case packetContexts:
		var rules packetcontexts.Rules
		c.add(rules.Add(file, withoutMacros(c.read(file))))
		problems = rules.Check(nil)
	case networkFile:
		problems = new(netconf.Config).Add(file, c.read(file))
	case otherContexts:
		c.checkOtherContexts(file)
	case rulesFile:
		c.checkRules(file)
	case voldFile:
		c.note("not checked: %s, which is no fstab, and which init does not read", file)
	case macPermissions:
		_, problems = macperm.Parse(file, c.read(file))
	case cilFile:
		if err := new(binpolicy.Sources).Add(file, c.read(file)); err != nil {
			c.Unreadable(file, err)
		}
	case policyFile:
		var err error
		if c.policy, err = treepolicy.Read(file); err != nil {
			c.Errorf(source.Pos{File: file}, "policy-unloadable", "%v; build the policy again", err)
		} else {
			c.checkPermissive(source.Pos{File: file}, nil)
		}
	}
	c.add(problems)
}
