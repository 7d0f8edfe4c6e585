package boot

import (
	"errors"
	"fmt"
	"strings"

	"github.com/seinit/seinit/internal/format/packetcontexts"
	"github.com/seinit/seinit/internal/linux/modules"
)

const secmarkProgram = "/system/bin/secmark"

// labelPackets puts the image's packet_contexts in force, before any rc command
// runs. If it cannot, ifup and netcfg bring nothing up until an update mends that.
func (s *system) labelPackets() {
	err := s.loadPacketLabels()
	if err == nil {
		return
	}
	s.log.Errorf("%v", err)
	s.log.Errorf("%v", packetcontexts.ErrNetworkDown)
	s.set(packetcontexts.StateProperty, packetcontexts.Failed)
	s.check("drop all packets, for the case that another program brings a link up", s.secmark("block"))
}

// loadPacketLabels follows packet_contexts. After an error, the rules are as they were.
func (s *system) loadPacketLabels() error {
	if s.context == "" {
		return nil
	}
	rules, problems := packetcontexts.Load(s.root)
	err := problems.Err()
	state, wanted := s.props.Get(packetcontexts.StateProperty), len(rules) > 0 || err != nil
	if !wanted && (state == "" || state == packetcontexts.None) {
		return nil
	}
	// Even for a faulty file, since dropping all packets takes them too.
	drivers := modules.Open(s.log, s.params, packetcontexts.ModuleDir)
	for _, name := range packetcontexts.Modules() {
		// One that the image lacks may be built in. If it is not, the kernel will refuse the rules.
		if failed := drivers.Load(name); !errors.Is(failed, modules.ErrUnknown) {
			err = errors.Join(err, failed)
		}
	}
	if err == nil {
		err = s.secmark("load")
	}
	if err != nil {
		return fmt.Errorf("cannot label packets: %w", err)
	}
	if state = packetcontexts.None; wanted {
		state = packetcontexts.Loaded
	}
	s.log.Infof("%d lines of %s are in force", len(rules), packetcontexts.Kind)
	s.set(packetcontexts.StateProperty, state)
	return nil
}

// secmark runs the program that speaks to nftables, whose library init does without.
func (s *system) secmark(verb string) error {
	status, output, err := s.runTool([]string{secmarkProgram, verb})
	if err == nil && status != 0 {
		err = fmt.Errorf("%s: %s", secmarkProgram, strings.TrimSpace(output))
	}
	return err
}
