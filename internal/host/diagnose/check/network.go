package check

import (
	"github.com/seinit/seinit/internal/format/netconf"
	"github.com/seinit/seinit/internal/format/packetcontexts"
)

// checkNetwork checks a tree's packet_contexts and netcfg.conf files.
func (c *checker) checkNetwork() {
	rules, problems := packetcontexts.Load(c.root)
	c.add(append(problems, rules.Check(c.policy)...))
	_, problems = netconf.Load(c.root)
	c.add(problems)
}

func (c *checker) checkPacketFile(file string) {
	var rules packetcontexts.Rules
	c.add(rules.Add(file, withoutMacros(c.read(file))))
	c.add(rules.Check(nil))
}
