// Package devsync brings a running debug device up to date with what a build
// would make now. The device's end is the package remount.
package devsync

import (
	"bufio"
	"cmp"
	"context"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"path"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/seinit/seinit/internal/format/bundle"
	"github.com/seinit/seinit/internal/format/inventory"
	"github.com/seinit/seinit/internal/format/printable"
	"github.com/seinit/seinit/internal/format/servicelist"
	"github.com/seinit/seinit/internal/format/syncwire"
	"github.com/seinit/seinit/internal/host/image"
	"github.com/seinit/seinit/internal/host/image/fstree"
)

// Command is the shell text that starts the device's end.
const Command = "exec /system/bin/remount " + syncwire.SyncArgument

// Options says what to do.
type Options struct {
	// Gather returns the image. It is called while the device surveys its files.
	Gather func(context.Context) (*image.Contents, error)
	// Restart names services to restart, beyond those that the changes affect.
	Restart []string
	// Drop names overlays of the device whose files are to go.
	Drop []string
	// DryRun only says what would be done.
	DryRun bool
	// Out gets a line for each step.
	Out io.Writer
}

// A Result says what is left to do.
type Result struct {
	// Reboot lists the files that take effect only at the next boot.
	Reboot []string
	// Flash names what differs, and only a new image changes.
	Flash []string
	// Failed says of each restarted service that is down, why.
	Failed []string
}

type syncer struct {
	Options
	requests *gob.Encoder
	replies  *gob.Decoder
	link     *bufio.Writer
}

// Run talks to a device on which Command is running. A failure before the last
// file has arrived leaves all of the old ones.
func Run(ctx context.Context, device io.ReadWriter, opts Options) (Result, error) {
	s := &syncer{Options: opts, replies: gob.NewDecoder(device), link: bufio.NewWriterSize(device, 256<<10)}
	s.requests = gob.NewEncoder(s.link)
	sendErr := s.send(syncwire.Request{Survey: true}, nil)
	contents, err := opts.Gather(ctx)
	if err != nil {
		return Result{}, err
	}
	if err := labelFiles(contents.Files); err != nil {
		return Result{}, err
	}
	survey, err := s.receive()
	if err = cmp.Or(err, sendErr); err != nil { // the reply knows best why a send failed
		return Result{}, err
	}
	p, err := newPlan(contents, survey, opts.Drop, time.Now())
	if err != nil {
		return Result{}, err
	}
	for _, name := range opts.Restart {
		if !slices.ContainsFunc(survey.Services, func(s servicelist.Service) bool { return s.Name == name }) {
			return Result{}, fmt.Errorf("the device has no service %q", name)
		}
	}
	var policy, oldPolicy []byte
	if p.changesPolicy() {
		if policy, err = contents.Policy(ctx); err != nil {
			return Result{}, err
		}
		reply, err := s.call(syncwire.Request{ReadPolicy: true}, nil)
		if err != nil {
			return Result{}, err
		}
		oldPolicy = reply.Policy
	}
	if err := p.judge(survey.Services, oldPolicy, policy, opts.Restart); err != nil {
		return Result{}, err
	}
	return s.carryOut(p, policy)
}

func (s *syncer) carryOut(p *plan, policy []byte) (Result, error) {
	result := Result{Reboot: p.next.Waiting, Flash: p.flash}
	if len(p.put)+len(p.remove)+len(p.restart) == 0 && p.sameSources {
		return result, nil
	}
	// The policy comes first, as the files may need its new labels.
	if policy != nil {
		if err := s.loadPolicy(p.files, policy); err != nil {
			return result, err
		}
	}
	if err := s.replaceFiles(p); err != nil {
		return result, err
	}
	for _, name := range p.restart {
		if err := s.step("restarted "+name, syncwire.Request{Restart: name}, nil); err != nil {
			return result, err
		}
	}
	for _, note := range p.notes {
		fmt.Fprintln(s.Out, note)
	}
	if s.DryRun {
		return result, nil
	}
	// The inventory comes last: until it has, the next sync does all of this again.
	record := fstree.File(0o644, p.next.Marshal())
	record.Label = p.files[path.Dir(inventory.Path)].Label
	if err := s.stage(inventory.Path, record, 0); err != nil {
		return result, err
	}
	if err := s.step("", syncwire.Request{Commit: true}, nil); err != nil {
		return result, err
	}
	reply, err := s.call(syncwire.Request{Flush: true}, nil)
	for _, svc := range reply.Services {
		if slices.Contains(p.restart, svc.Name) && svc.PID == 0 && (svc.State == "restarting" || svc.FailedToStart()) {
			result.Failed = append(result.Failed, svc.Name+" "+svc.Last)
		}
	}
	return result, err
}

func (s *syncer) loadPolicy(files fstree.Tree, policy []byte) error {
	parts := map[string][]byte{bundle.Policy: policy}
	for name, n := range files {
		if isPolicyFile(name) && isContextFile(name) && n.Type() == syscall.S_IFREG {
			var err error
			if parts[path.Base(name)], err = n.Bytes(); err != nil {
				return err
			}
		}
	}
	return s.step("loaded the policy", syncwire.Request{LoadPolicy: parts}, nil)
}

func (s *syncer) replaceFiles(p *plan) error {
	for _, name := range p.put {
		if err := s.stage(name, p.files[name], p.next.Files[name].Time); err != nil {
			return err
		}
	}
	if err := s.step("", syncwire.Request{Commit: true}, nil); err != nil {
		return err
	}
	s.list("updated", p.put)
	if len(p.remove) > 0 {
		if err := s.step("", syncwire.Request{Remove: p.remove}, nil); err != nil {
			return err
		}
		s.list("removed", p.remove)
	}
	if slices.ContainsFunc(p.put, func(name string) bool { return isPolicyFile(name) && strings.HasSuffix(name, "file_contexts") }) {
		return s.step("relabelled /data", syncwire.Request{Relabel: "/data"}, nil)
	}
	return nil
}

func (s *syncer) stage(name string, n *fstree.Node, time int64) error {
	f := describe(name, n)
	f.Time = time
	if n.Type() != syscall.S_IFREG {
		f.Target = string(n.Data)
		return s.step("", syncwire.Request{Stage: &f}, nil)
	}
	data, err := n.Bytes()
	if err != nil {
		return err
	}
	f.Size = int64(len(data))
	return s.step("", syncwire.Request{Stage: &f}, data)
}

// list leaves out the policy's files, which have a line of their own.
func (s *syncer) list(verb string, names []string) {
	for _, name := range slices.Sorted(slices.Values(names)) {
		if !isPolicyFile(name) {
			s.say(verb + " " + printable.Quote(name))
		}
	}
}

func (s *syncer) say(done string) {
	if s.DryRun {
		done = "would have " + done
	}
	fmt.Fprintln(s.Out, done)
}

// step changes something on the device, and then says so.
func (s *syncer) step(done string, r syncwire.Request, content []byte) error {
	if !s.DryRun {
		if _, err := s.call(r, content); err != nil {
			return err
		}
	}
	if done != "" {
		s.say(done)
	}
	return nil
}

func (s *syncer) call(r syncwire.Request, content []byte) (syncwire.Reply, error) {
	sendErr := s.send(r, content)
	reply, err := s.receive()
	return reply, cmp.Or(err, sendErr)
}

func (s *syncer) send(r syncwire.Request, content []byte) error {
	err := s.requests.Encode(r)
	if err == nil {
		_, err = s.link.Write(content)
	}
	return cmp.Or(err, s.link.Flush())
}

func (s *syncer) receive() (reply syncwire.Reply, err error) {
	switch err := s.replies.Decode(&reply); {
	case err != nil:
		return reply, err
	case strings.HasSuffix(reply.Error, syscall.ENOSPC.Error()):
		return reply, fmt.Errorf("%s: a reboot frees the files that were replaced while in use; otherwise flash a new image", reply.Error)
	case reply.Error != "":
		return reply, errors.New(reply.Error)
	}
	return reply, nil
}
