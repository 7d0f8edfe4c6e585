// Package policyupdate replaces the policy of a running system with one from
// /data, applies it again at later boots, and gives it up if the system fails under it.
package policyupdate

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"strconv"
	"strings"
	"sync"

	"github.com/seinit/seinit/internal/format/bundle"
	"github.com/seinit/seinit/internal/format/property/valid"
	"github.com/seinit/seinit/internal/linux/klog"
	"github.com/seinit/seinit/internal/pid1/health"
	"github.com/seinit/seinit/pkg/tree"
)

const (
	dataDir  = "/data"
	offerDir = dataDir + "/security/current"
	storeDir = dataDir + "/policy"
)

// The properties that ask for something.
const (
	ReloadProperty  = "selinux.reload_policy"
	ConfirmProperty = "selinux.confirm_policy"
)

// Config connects an Updater to the rest of init.
type Config struct {
	Root tree.Root
	Log  *klog.Logger
	// Disabled says that the boot loaded no policy, so that none can be updated.
	Disabled bool
	// Quiet leaves the properties unset until there is an update, for a system that has none of its own.
	Quiet       bool
	Property    func(name string) string
	SetProperty func(name, value string) error
	// Reloading comes before each load, while the old policy's rights still hold.
	Reloading func() error
	// Reloaded has init and its helpers take the context files anew.
	Reloaded func() error
	Judge    Judge
}

// Judge is a health.Judge.
type Judge interface {
	Booted() bool
	Baseline(dropped ...health.Function) string
	Begin(health.Trial) (end func())
}

// An Updater is safe for concurrent use. Its methods wait for the disk and the kernel.
type Updater struct {
	Config
	kernel kernel

	mu        sync.Mutex
	image     *image  // nil until an update is met
	restored  bool    // this boot has looked at the store
	published bool    // the properties say which policy is in force
	inForce   *update // nil under the image's own policy
	floor     uint64  // a release image takes no older version
	failures  int     // of the boots just before this one, under the good update
	endTrial  func()  // nil unless the judge watches the update in force
}

type update struct {
	id      [sha256.Size]byte
	version uint64
	slot    slot
}

// New returns an Updater. It touches nothing yet.
func New(config Config) *Updater {
	return &Updater{Config: config, kernel: selinuxfs{}, published: config.Quiet}
}

// DataMounted applies the stored update. It may be called whenever /data may
// have appeared: it acts once, and costs one look at /data until then.
func (u *Updater) DataMounted() {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.restore(); !u.published {
		u.publish()
	}
}

// Request acts on a set of ReloadProperty or ConfirmProperty. The outcome goes
// to the log and to the selinux.policy.* properties, and the error is that of a refusal.
func (u *Updater) Request(name, value string) error {
	// Older rc files set the property back to 0.
	if value != "1" && (value != once || name != ReloadProperty) {
		return nil
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	u.restore()
	act := u.confirm
	if value == once {
		act = u.loadOnce
	} else if name == ReloadProperty {
		act = u.reload
	}
	r, err := act()
	u.report(r, err)
	return err
}

// A result is a value of selinux.policy.result.
type result string

const (
	loaded     result = "loaded"
	unchanged  result = "unchanged"
	confirmed  result = "confirmed"
	refused    result = "refused"
	rolledBack result = "rolled-back"
)

func (u *Updater) needImage() (err error) {
	if u.image == nil {
		if u.image, err = readImage(u.Root, u.Log); err == nil {
			u.floor = u.image.version
		}
	}
	return err
}

// readOffer reads the update that somebody has left in dir.
func (u *Updater) readOffer(dir string) (*bundle.Bundle, error) {
	if u.Disabled {
		return nil, errors.New("SELinux is disabled")
	}
	if err := u.needImage(); err != nil {
		return nil, err
	}
	if dir == onceDir && u.image.release {
		return nil, errors.New("a release image takes a policy only as an update")
	}
	offer, err := openFolder(u.Root, dir)
	if err != nil {
		return nil, err
	}
	defer offer.Close()
	return bundle.Read(offer, u.image.trust)
}

func (u *Updater) reload() (result, error) {
	b, err := u.readOffer(offerDir)
	if err != nil {
		return refused, err
	}
	if u.inForce != nil && u.inForce.id == b.ID() {
		u.Log.Infof("the policy in %s is already in force", offerDir)
		return unchanged, nil
	}
	if err := cmp.Or(u.checkTarget(b), u.checkVersion(b)); err != nil {
		return refused, err
	}
	s, err := createStore(u.Root)
	if err != nil {
		return refused, err
	}
	defer s.Close()
	u.restored = true
	// Android 4.3's init.rc asks for a reload at every boot, which would undo a rollback.
	booted := u.Judge.Booted()
	if !booted {
		if last, _, err := s.load(failed, u.image.trust); err == nil && last.ID() == b.ID() {
			return refused, errors.New("a boot failed under this update; ask again once this boot has completed")
		}
	}
	defer s.remove(incoming)
	if err := s.stage(b, u.image.id); err != nil {
		return refused, err
	}
	// What is still on trial is no measure for the next.
	if u.inForce == nil || u.inForce.slot == good {
		if err := s.write(baseline, []byte(u.Judge.Baseline())); err != nil {
			return refused, err
		}
	}
	if err := u.apply(b, func() error { return s.move(incoming, pending) }); err != nil {
		return refused, err
	}
	u.inForce.slot = pending
	s.remove(trying)
	u.Log.Infof("loaded SELinux policy from %s, version %d, on trial", offerDir, b.Version)
	if u.stopWatching(); booted {
		u.set("waiting", nextBoot)
	} else {
		u.watch(s) // it may be what keeps this boot from completing
	}
	return loaded, nil
}

// checkTarget is for an offer. What is stored is bound to the image that took it.
func (u *Updater) checkTarget(b *bundle.Bundle) error {
	if !u.image.release {
		return nil
	}
	version, _ := strconv.ParseUint(u.Property("ro.build.version.incremental"), 10, 64) // an overlay may have put other text there
	return b.Suits(bundle.Target{Product: u.Property(bundle.ProductProperty), Hardware: u.Property("ro.hardware"), Image: version})
}

func (u *Updater) checkVersion(b *bundle.Bundle) error {
	if u.image.release && b.Version < u.floor {
		return fmt.Errorf("too old: it has version %d, and this system has reached %d", b.Version, u.floor)
	}
	return nil
}

func (u *Updater) confirm() (result, error) {
	if u.inForce == nil || u.inForce.slot == good {
		u.Log.Infof("no policy is on trial, so there is nothing to confirm")
		return unchanged, nil
	}
	s, err := openStore(u.Root)
	if err == nil {
		defer s.Close()
		err = s.promote(u.inForce.slot)
	}
	if err != nil {
		return refused, fmt.Errorf("cannot confirm: %w", err)
	}
	u.inForce.slot, u.failures = good, 0
	u.stopWatching()
	u.Log.Infof("confirmed the policy update, version %d", u.inForce.version)
	return confirmed, nil
}

// restore applies the pending update if there is one that can be tried, and otherwise the good one.
func (u *Updater) restore() {
	if u.restored || u.Disabled {
		return
	}
	s, err := openStore(u.Root)
	if errors.Is(err, fs.ErrNotExist) {
		return
	}
	u.restored = true
	if err == nil {
		defer s.Close()
		err = u.needImage()
	}
	if err != nil {
		u.report(rolledBack, err)
		return
	}
	var lost error
	giveUp := func(why error) {
		lost = errors.Join(lost, why, s.move(trying, failed))
	}
	s.remove(incoming)
	if s.has(trying) {
		giveUp(errors.New(cmp.Or(s.readNote(), "the last boot did not complete under the update")))
	}
	lost = errors.Join(lost, u.reviewGood(s))
	s.remove(note)
	if s.has(pending) {
		// Unless the trial is on record, a policy that stops the boot would stop every boot.
		if err := s.move(pending, trying); err != nil {
			lost = errors.Join(lost, fmt.Errorf("cannot begin the trial: %w", err))
		} else if err := u.applyStored(s, trying); err != nil {
			giveUp(err)
		} else {
			u.watch(s)
		}
	}
	if u.inForce == nil && s.has(good) {
		lost = errors.Join(lost, u.applyStored(s, good))
	}
	if lost != nil {
		u.report(rolledBack, lost)
	} else if u.inForce != nil {
		u.report(loaded, nil)
	}
}

func (u *Updater) applyStored(s store, name slot) error {
	b, image, err := s.load(name, u.image.trust)
	if err != nil {
		return err
	}
	if err := u.checkVersion(b); err != nil {
		return s.fault(name, err)
	}
	if name == good {
		// Even if it cannot be applied, nothing older takes its place.
		u.floor = max(u.floor, b.Version)
	}
	if image != u.image.id {
		if name == good { // nor may it be offered again, having been made for the image before
			u.floor = max(u.floor, b.Version+1)
		}
		return errors.New("the image's policy has changed since the update was taken, and replaces it")
	}
	if err := u.apply(b, func() error { return nil }); err != nil {
		return s.fault(name, err)
	}
	u.inForce.slot = name
	u.Log.Infof("loaded SELinux policy from %s/%s, version %d", storeDir, name, b.Version)
	return nil
}

func (u *Updater) report(r result, err error) {
	reason := ""
	if err != nil {
		reason = strings.ReplaceAll(err.Error(), "\n", "; ")
		u.Log.Errorf("policy update %s: %s", strings.ReplaceAll(string(r), "-", " "), reason)
	}
	u.publish()
	u.set("error", reason)
	u.set("result", string(r))
}

// publish says which policy is in force.
func (u *Updater) publish() {
	state, version := "image", uint64(0)
	switch {
	case u.inForce == nil:
		version, _ = readVersion(u.Root)
	case u.inForce.slot == good:
		state, version = "confirmed", u.inForce.version
	default:
		state, version = "trial", u.inForce.version
	}
	u.set("version", strconv.FormatUint(version, 10))
	u.set("state", state)
	u.published = true
}

func (u *Updater) set(name, value string) {
	u.Log.Error(u.SetProperty("selinux.policy."+name, valid.Fit(value)))
}
