package propertyservice

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/property/store"
	"github.com/seinit/seinit/internal/format/property/valid"
	"github.com/seinit/seinit/internal/format/property/wire"
	"github.com/seinit/seinit/internal/pid1/propertyservice/avc"
	"github.com/seinit/seinit/pkg/selinux"
)

const (
	propertyClass = "property_service"

	powerctl   = "sys.powerctl"
	restorecon = "selinux.restorecon_recursive"
)

// A caller is who asks: a client, or init for itself or for a file.
type caller struct {
	context string
	fd      int // the client's socket, or -1
	legacy  bool
	own     bool // init, for itself
	// deferred says that a worker will answer the client and close its socket.
	deferred bool
	// change is a client's set, whose readers are woken once the client has its answer.
	change store.Change
	// starved says that init had no descriptor with which to ask the policy.
	starved bool
	// reported says that a line about the request is on its way to the log.
	reported bool
	cred     *unix.Ucred
}

func (s *Service) self() *caller { return &caller{context: s.system.context, fd: -1, own: true} }

func (c *caller) remote() bool { return c.fd >= 0 }

// who returns the caller's ids. Most requests never need them.
func (c *caller) who() *unix.Ucred {
	if c.cred == nil && c.remote() {
		c.cred, _ = unix.GetsockoptUcred(c.fd, unix.SOL_SOCKET, unix.SO_PEERCRED)
	}
	if c.cred == nil {
		c.cred = &unix.Ucred{Pid: 1}
	}
	return c.cred
}

// request checks a set, and carries it out or hands it to a worker.
func (s *Service) request(c *caller, name, value string) *wire.Refusal {
	if refusal := s.admit(c, name, value); refusal != nil {
		return refusal
	}
	switch action, control := strings.CutPrefix(name, "ctl."); {
	case control:
		return s.queue(s.controls, c, name, func(pid int) error { return s.config.Control(action, value, pid) })
	case name == restorecon && value != "" && !c.own:
		return s.queueRelabel(value)
	case name == powerctl && c.remote() && s.config.Rehearsal && !slices.Contains([]string{"", "shell", "su", "adbd"}, selinux.Type(c.context)):
		s.log.Errorf("a device would now %s: pid %d (%s) has set sys.powerctl", valid.Quote(value), c.who().Pid, c.context)
		return nil
	case name == powerctl && c.remote():
		s.log.Infof("received sys.powerctl=%s from pid %d (%s)", valid.Quote(value), c.who().Pid, c.context)
	}
	s.order.Lock()
	defer s.order.Unlock()
	if s.persistent(name) {
		return s.queueWrite(c, name, value)
	}
	change, refusal := s.put(name, value)
	if c.change = change; !c.remote() {
		change.Wake()
	}
	if serve := s.config.Requests[name]; serve != nil && refusal == nil {
		return s.queue(s.requests, c, name, func(int) error { return serve(value) })
	}
	return refusal
}

// publish makes a value visible. The caller holds s.order.
func (s *Service) publish(name, value string) *wire.Refusal {
	change, refusal := s.put(name, value)
	change.Wake()
	return refusal
}

// put is publish that leaves the waking of readers to its caller.
func (s *Service) put(name, value string) (store.Change, *wire.Refusal) {
	change, err := s.store.Put(name, value)
	switch {
	case errors.Is(err, store.ErrReadOnly):
		return change, &wire.Refusal{Code: wire.ReadOnly, Reason: err.Error()}
	case err != nil && name != powerctl: // a full area must not stand in the way of a reboot
		return change, &wire.Refusal{Code: wire.SetFailed, Reason: err.Error()}
	}
	s.mirror(name, value)
	s.config.Changed(name, value)
	return change, nil
}

// admit says why c may not set a property, testing in Android's order.
func (s *Service) admit(c *caller, name, value string) *wire.Refusal {
	if err := valid.Name(name); err != nil {
		return &wire.Refusal{Code: wire.InvalidName, Reason: err.Error()}
	}
	var err error
	if strings.HasPrefix(name, "ctl.") {
		if err = s.check(c, s.guardOf(c, name, value), propertyClass, "set"); err != nil {
			return &wire.Refusal{Code: wire.ControlFailed, Reason: err.Error()}
		}
	} else {
		context, typ := s.rules.Load().Index.Lookup(name)
		if err = s.checkContext(c, name, context, propertyClass, "set"); err != nil {
			return &wire.Refusal{Code: wire.PermissionDenied, Reason: err.Error()}
		}
		err = valid.Typed(typ, value)
	}
	if err == nil {
		err = valid.Value(name, value)
	}
	if err != nil {
		return &wire.Refusal{Code: wire.InvalidValue, Reason: err.Error()}
	}
	return nil
}

// guardOf returns the name whose context decides a control message. Starting,
// stopping and restarting are allowed by either "ctl.SERVICE" or
// "ctl.ACTION$SERVICE"; when both are denied, only the second is logged.
func (s *Service) guardOf(c *caller, name, target string) string {
	if s.avc != nil && (name == "ctl.start" || name == "ctl.stop" || name == "ctl.restart") {
		rules, legacy := s.rules.Load(), "ctl."+target
		// Under older contexts the new form would match plain "ctl.", and so get
		// round the entries that guard single services.
		if !rules.PerAction {
			return legacy
		}
		context, _ := rules.Index.Lookup(legacy)
		if d, _ := s.avc.Peek(avc.Query{Source: c.context, Target: context, Class: propertyClass, Permission: "set"}); d.Granted {
			return legacy
		}
	}
	return name + "$" + target
}

func (s *Service) check(c *caller, name, class, permission string) error {
	context, _ := s.rules.Load().Index.Lookup(name)
	return s.checkContext(c, name, context, class, permission)
}

// checkContext asks the policy, and writes the record that the policy wants.
func (s *Service) checkContext(c *caller, name, context, class, permission string) error {
	if s.avc == nil || c.own && !s.checksInit.Load() {
		return nil
	}
	q := avc.Query{Source: c.context, Target: context, Class: class, Permission: permission}
	d, err := s.avc.Check(q)
	if errors.Is(err, unix.EINVAL) {
		return fmt.Errorf("the policy does not define %s or %s", q.Source, q.Target)
	} else if err != nil {
		c.starved = errors.Is(err, unix.EMFILE) || errors.Is(err, unix.ENFILE)
		return fmt.Errorf("cannot ask the policy about %s and %s: %w", q.Source, q.Target, err)
	}
	if d.Audit {
		who := c.who()
		record := avc.Record(q, d, fmt.Sprintf("property=%s pid=%d uid=%d gid=%d", avc.Field(name), who.Pid, who.Uid, who.Gid))
		s.reportDenial(c, record)
	}
	if !d.Proceed {
		return fmt.Errorf("permission denied: the caller is %s and the context of %s is %s; the policy lacks: allow %s %s:%s %s;", //nolint:staticcheck // A rule ends with a semicolon.
			q.Source, avc.Field(name), q.Target, selinux.Type(q.Source), selinux.Type(q.Target), class, permission)
	}
	return nil
}
