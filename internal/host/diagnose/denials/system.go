package denials

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/seinit/seinit/internal/format/property/contexts"
	"github.com/seinit/seinit/internal/host/diagnose/advice"
	"github.com/seinit/seinit/internal/host/diagnose/treepolicy"
	"github.com/seinit/seinit/pkg/selinux/label"
	"github.com/seinit/seinit/pkg/tree"
)

// LoadSystem reads what it can of a tree, and says what diagnoses will lack.
func LoadSystem(ctx context.Context, root tree.Root) (system System, caveats []string) {
	policy := treepolicy.Load(ctx, root)
	system.Policy, system.Sources = policy.Policy, policy.Sources
	system.Files, _ = label.Load(root)
	system.Properties, _ = contexts.Load(root)
	system.Root, system.Sides = &root, policy.Sides()
	if root.Debuggable() {
		system.Build = DebugBuild
	} else if root.Exists("/system/build.prop") {
		system.Build = ReleaseBuild
	}
	if policy.Policy != nil {
		bench := &advice.Bench{Tree: policy, Files: system.Files}
		system.Try = func(proposals []*advice.Proposal) error { return bench.Try(ctx, proposals) }
	}
	switch {
	case policy.Policy == nil:
		caveats = append(caveats, fmt.Sprintf("the policy was not asked: %v", errors.Join(policy.Problems.Err(), policy.Missing)))
	case policy.Sources == nil:
		caveats = append(caveats, "proposals were not checked against neverallow rules, which only a split policy's CIL files keep")
	}
	if len(system.Files.Rules()) == 0 {
		caveats = append(caveats, "labels were not compared, since the tree has no file_contexts")
	}
	return system, caveats
}

// Explain prints the diagnoses for the denials in log, or nothing if it has
// none. dir is the tree of the system that wrote it, or "".
func Explain(w io.Writer, log, dir string) error {
	var l Log
	if err := l.Read("log", strings.NewReader(log)); err != nil {
		return err
	}
	var system System
	if dir != "" && len(l.Denials)+len(l.Failures) > 0 {
		root, err := tree.Open(dir)
		if err != nil {
			return err
		}
		system, _ = LoadSystem(context.Background(), root)
	}
	return Print(w, Diagnose(&l, system))
}
