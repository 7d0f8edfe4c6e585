package main

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/internal/format/bundle"
	"github.com/seinit/seinit/internal/format/update"
	"github.com/seinit/seinit/internal/host/image"
	"github.com/seinit/seinit/internal/host/output"
)

// The kinds of file that the commands write, and so may replace.
var (
	policyFile = output.Kind{Name: "a policy that seinit compiled", Is: func(data []byte) bool {
		p, err := binpolicy.Parse(data)
		return err == nil && p.HasType("policy_store_file")
	}}
	updateFile   = output.Matching("an update of seinit ota", `\A`+update.Magic)
	junitFile    = output.Matching("a report of seinit test", `\A<\?xml .*\n<testsuites>\s*<testsuite name="seinit" `)
	pictureFile  = output.Matching("a picture of seinit trace", `\A<svg .*\n.*\n.* ms from the start of init</text>`)
	perfettoFile = output.Matching("a timeline of seinit trace", `\A\{"traceEvents":\[\{"name":"process_name",[^}]*"args":\{"name":"init"\}`)
)

// writeBundle replaces the bundle in dir, whose manifest says which files are its own.
func writeBundle(dir string, b *bundle.Bundle) error {
	manifest, _ := os.ReadFile(filepath.Join(dir, bundle.Manifest))
	if !bytes.HasPrefix(manifest, []byte("seinit-policy-bundle ")) {
		manifest = nil
	}
	folder := output.Folder{Dir: dir, Stale: []string{bundle.Signature}, Made: func(name string) bool {
		return manifest != nil && output.Kind{Is: func(data []byte) bool {
			return name == bundle.Manifest || name == bundle.Signature && len(data) == ed25519.SignatureSize ||
				bytes.Contains(manifest, fmt.Appendf(nil, "\n%x  %s\n", sha256.Sum256(data), name))
		}}.Holds(filepath.Join(dir, name))
	}}
	for line := range strings.Lines(string(manifest)) {
		if _, name, ok := strings.Cut(strings.TrimSpace(line), "  "); ok && filepath.IsLocal(name) && name == filepath.Base(name) && name != "." {
			folder.Stale = append(folder.Stale, name)
		}
	}
	return folder.Replace(func(dir string) error { return image.WriteFiles(dir, b.Contents()) })
}
