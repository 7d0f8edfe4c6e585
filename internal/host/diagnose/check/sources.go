package check

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/ids"
	"github.com/seinit/seinit/internal/format/litter"
	"github.com/seinit/seinit/internal/host/diagnose/treepolicy"
	"github.com/seinit/seinit/pkg/selinux/label"
	"github.com/seinit/seinit/pkg/source"
	"github.com/seinit/seinit/pkg/tree"
)

// maxSourceFiles bounds the walk through a source tree. A device's has some hundreds.
const maxSourceFiles = 100_000

// Folder checks whatever a folder holds: a tree as on a device, an overlay, or
// the sources that Android's build makes a device from.
func Folder(ctx context.Context, root tree.Root, opts Options) (*Report, error) {
	entries, err := os.ReadDir(root.Dir())
	if err != nil {
		return nil, err
	}
	has := func(patterns ...string) bool {
		return slices.ContainsFunc(entries, func(e fs.DirEntry) bool {
			return slices.ContainsFunc(patterns, func(pattern string) bool {
				matches, _ := path.Match(strings.TrimSuffix(pattern, "/"), e.Name())
				info, err := os.Stat(filepath.Join(root.Dir(), e.Name()))
				return matches && err == nil && info.IsDir() == strings.HasSuffix(pattern, "/")
			})
		})
	}
	switch {
	case root.Exists(treepolicy.PlatformCIL) || root.Exists("/system/bin/init") || has("init", "sepolicy"):
	case has("*.mk", "Android.bp", "rootdir/", "*.te", "sepolicy[-_]*/"):
		return checkSources(root.Dir(), opts)
	case has("sepolicy/"):
		return checkOverlay(ctx, root.Dir(), opts)
	case !has("system/", "vendor/", "odm/", "product/", "system_ext/", "init*.rc", "ueventd.rc") && has("*.prop", "*_contexts", "etc/", "configs/"):
		return checkSources(root.Dir(), opts)
	}
	return Tree(ctx, root, opts)
}

// checkSources checks each file of a source tree. Where a build would put
// them, and the platform that they extend, are not known.
func checkSources(dir string, opts Options) (*Report, error) {
	c := newChecker(tree.Root{}, opts)
	c.alone, c.ids = true, &ids.Table{}
	c.note("not checked: imports, programs, labels and the policy's rules, as these are a device's sources; check what is built from them too")
	s := newScript()
	s.open = "the platform may define it"
	var own []string // users and groups
	var labels []label.Source
	var ueventdFiles []string
	files := 0
	err := fs.WalkDir(os.DirFS(dir), ".", func(name string, e fs.DirEntry, err error) error {
		file, k := filepath.Join(dir, name), kindOf(path.Base(name))
		switch files++; {
		case err != nil:
			c.Unreadable(file, err)
		case files > maxSourceFiles:
			return fmt.Errorf("%s: more than the limit of %d files", dir, maxSourceFiles)
		case e.IsDir() && litter.Is(e.Name()):
			return fs.SkipDir
		case !e.Type().IsRegular() || litter.Is(e.Name()) || k == policyFile:
		case strings.HasSuffix(name, ".fs"):
			for _, m := range ownID.FindAllStringSubmatch(c.read(file), -1) {
				own = append(own, strings.ToLower(m[1]))
			}
		case k == initFile:
			c.parseRC(s, file, false, false)
		case k == ueventdFile:
			ueventdFiles = append(ueventdFiles, file)
		case k == fileContexts:
			text, _ := source.ReadFile(file) // checkAlone says why it cannot be read
			labels = append(labels, label.Source{Name: file, Text: withoutMacros(text)})
			fallthrough
		default:
			c.checkAlone(file, k)
		}
		return nil
	})
	// Which of them a build takes is not known, so a node that any of them labels has a label.
	if labels != nil {
		c.files, _ = label.Parse(labels...) // each has had its faults reported
	}
	for _, file := range ueventdFiles {
		c.checkUeventdFile(file)
	}
	c.checkScript(s)
	c.Problems = slices.DeleteFunc(c.Problems, func(p source.Problem) bool {
		if m := unknownWord.FindStringSubmatch(p.Message); m != nil && slices.Contains(own, m[2]) {
			return true
		}
		// The platform defines most of the services that are named. One that is nearly a service of the device's is a slip.
		m := nearService.FindStringSubmatch(p.Message)
		return p.Rule == "undefined-service" && (m == nil || strings.Contains(m[2], m[1]) && len(m[2]) > len(m[1])+1)
	})
	for i, p := range c.Problems {
		// Such a name may come from the config.fs of a tree that this one includes.
		if m := unknownWord.FindStringSubmatch(p.Message); m != nil && strings.HasPrefix(m[2], "vendor_") {
			c.Problems[i].Severity = source.Warning
		}
	}
	return c.report(), err
}

var nearService = regexp.MustCompile(`service '(.+)'.*did you mean (.+)\?`)

// ownID matches the heading under which a config.fs declares a user and group.
var ownID = regexp.MustCompile(`(?m)^\s*\[AID_(\w+)\]`)

var startsRule = regexp.MustCompile(`^(allow|allowxperm|auditallow|dontaudit|neverallow|neverallowxperm|type|typeattribute|type_transition|attribute|permissive)\s`)

// checkRules finds the faults of a .te file that show without its macros and types.
func (c *checker) checkRules(file string) {
	var open source.Pos // of a rule that has not ended
	depth := 0
	end := func(lack string) {
		if open.Line != 0 && lack != "" {
			c.Errorf(open, "syntax", "this rule lacks its %s", lack)
		}
		open, depth = source.Pos{}, 0
	}
	for pos, line := range source.Lines(file, c.read(file)) {
		code, _, _ := strings.Cut(line, "#")
		if err := source.Stray(code); err != nil {
			c.Errorf(pos, "syntax", "%v", err)
			end("")
			continue
		}
		if startsRule.MatchString(code) {
			end("closing ;")
			open = pos
		}
		depth += strings.Count(code, "{") - strings.Count(code, "}")
		switch {
		case strings.Contains(code, ";") && depth > 0:
			end("closing }")
		case strings.Contains(code, ";") && depth < 0:
			end("opening {")
		case strings.Contains(code, ";") || strings.Count(code, "'") > strings.Count(code, "`"): // a macro's text may end anywhere
			end("")
		}
	}
	end("closing ;")
}

// withoutMacros blanks the lines of a context file that m4 would change.
func withoutMacros(text string) string {
	var out strings.Builder
	for line := range strings.Lines(text) {
		if code, _, _ := strings.Cut(line, "#"); macroLine.MatchString(code) {
			line = "\n"
		}
		out.WriteString(line)
	}
	return out.String()
}

var macroLine = regexp.MustCompile("`|^\\s*dnl\\b|'\\s*[,)]")

// checkOtherContexts reads a *_contexts file that no device reads as it is, or whose reader is not init.
func (c *checker) checkOtherContexts(file string) {
	forms := map[string]string{
		"genfs_contexts": "genfscon FILESYSTEM PATH CONTEXT", "port_contexts": "portcon PROTOCOL PORT CONTEXT", "initial_sid_contexts": "sid NAME CONTEXT",
	}
	form := forms[filepath.Base(file)]
	want := strings.Fields(form)
	for pos, line := range source.Lines(file, withoutMacros(c.read(file))) {
		line, _, _ = strings.Cut(line, "#")
		words := source.AppendFields(nil, strings.TrimSuffix(strings.TrimSpace(line), ";"))
		if form != "" && len(words) == len(want)+1 && strings.HasPrefix(words[len(words)-2], "-") {
			words = slices.Delete(words, len(words)-2, len(words)-1) // a kind of file
		}
		switch err := source.Stray(line); {
		case err != nil:
			c.Errorf(pos, "syntax", "%v", err)
		case len(words) == 0 || words[0] == "netifcon" || words[0] == "nodecon":
		case form != "" && (len(words) != len(want) || words[0] != want[0]):
			c.Errorf(pos, "syntax", "want %s", form)
		case len(words) < 2 || strings.Count(words[len(words)-1], ":") < 2:
			c.Errorf(pos, "syntax", "want a context, such as u:object_r:TYPE:s0, at the end of the line")
		case words[0] == "genfscon" && len(words) == 4:
			c.checkGenfsPath(pos, words[1], strings.Trim(words[2], `"`))
		default:
			c.defined(pos, words[len(words)-1])
		}
	}
}
