package policybuild

import (
	"os"
	"path/filepath"

	"github.com/seinit/seinit/internal/format/binpolicy"
	"github.com/seinit/seinit/internal/format/packetcontexts"
	"github.com/seinit/seinit/pkg/source"
)

// parsePacketContexts holds the lines against the linked policy, since a fault
// that reached a device would keep its network down.
func (b *builder) parsePacketContexts(lines []confLine) (problems source.Problems) {
	if lines == nil {
		return nil
	}
	var rules packetcontexts.Rules
	problems = rules.Add("", joinLines(lines))
	data, err := os.ReadFile(filepath.Join(b.dir, "policy"))
	var policy *binpolicy.Policy
	if err == nil {
		policy, err = binpolicy.Parse(data)
	}
	if problems = relocate(append(problems, rules.Check(policy)...), lines); err != nil {
		problems.Unreadable("the compiled policy", err)
	}
	return problems
}
