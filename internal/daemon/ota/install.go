package ota

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/klauspost/compress/zstd"
	"golang.org/x/sync/errgroup"

	"github.com/seinit/seinit/internal/format/avb"
	"github.com/seinit/seinit/internal/format/slots"
	"github.com/seinit/seinit/internal/format/traits"
	"github.com/seinit/seinit/internal/format/update"
)

// checkpoint is the number of chunks between two marks of how far an install has come.
const checkpoint = 16

// An install is one attempt at writing the idle slot.
type install struct {
	*Device
	*update.Manifest
	meta, own *avb.VBMeta // the update's, and the running slot's
	history   slots.History
	// mark is the format of what stands in the place of the idle slot's vbmeta
	// during an install. It says how many of which chunks are durable.
	mark    string
	dropped traits.Set
	running map[string]*os.File
	idle    map[string]partition
}

// ErrNothingToDo is the error of an update that runs, waits for its boot, or has been rolled back.
var ErrNothingToDo = errors.New("nothing to do")

var (
	errWaiting = fmt.Errorf("%w: the update waits for its boot", ErrNothingToDo)
	errBusy    = errors.New("another install is under way")
	errOnTrial = errors.New("is still on trial")
)

// Install writes the update that name leads to, and offers its slot to the next boot. With force, it does so even if there is nothing to do.
func (d *Device) Install(name string, force bool) error { return d.report(d.install(name, force)) }

// report publishes the outcome of an attempt, and returns it.
func (d *Device) report(err error) error {
	result, reason := "installed", ""
	if errors.Is(err, errBusy) {
		return err // the properties are the other's
	} else if errors.Is(err, ErrNothingToDo) {
		result = "nothing-to-do"
	} else if err != nil {
		result, reason = "failed", strings.Join(strings.Fields(err.Error()), " ")
	}
	d.publish("state", "idle")
	d.publish("error", reason)
	d.publish("result", result)
	return err
}

// known says if there is nothing to do about the image next.
func (d *Device) known(next, own *avb.VBMeta) error {
	idle, _ := d.idleVBMeta()
	isIdle := idle != nil && bytes.Equal(idle.Bytes, next.Bytes)
	switch {
	case isIdle && d.state.Offered() != "":
		return errWaiting
	case bytes.Equal(next.Bytes, own.Bytes) && d.Properties.Get(slots.DamageProperty) == "":
		return fmt.Errorf("%w: the update is what runs", ErrNothingToDo)
	case slices.Contains(d.state.History(update.ImageID(own)).Tried, update.ImageID(next)):
		return fmt.Errorf("%w: the update has been rolled back, and --force tries it again", ErrNothingToDo)
	}
	return nil
}

func (d *Device) install(name string, force bool) error {
	state, err := d.openState()
	if err != nil {
		return err
	}
	defer state.Close()
	if !lock(state) {
		return errBusy
	}
	from, err := open(name, d.Out)
	if err != nil {
		return err
	}
	defer from.Close()
	in := &install{Device: d, running: map[string]*os.File{}, idle: map[string]partition{}}
	defer in.close()
	if in.own, err = d.ownVBMeta(); err != nil {
		return err
	}
	if err = in.readHead(from); err == nil && !force {
		if err := d.known(in.meta, in.own); err != nil {
			return err
		}
	}
	if d.trying() {
		return fmt.Errorf("slot %s %w, and slot %s is the way back: wait, or run `ota confirm`", d.Running, errOnTrial, d.Running.Other())
	}
	if err == nil {
		err = in.admit()
	}
	if err == nil {
		err = in.inspect(from)
	}
	if err != nil {
		return fmt.Errorf("refused: %w", err)
	}
	steps := []func() error{func() error { return in.write(from) }, in.verify}
	if _, recorded := traits.Recorded(in.meta); !recorded {
		steps = append(steps, in.checkTraits)
	}
	for _, step := range append(steps, in.offer) {
		if err := step(); err != nil {
			return err
		}
	}
	fmt.Fprintf(d.Out, "version %d is in slot %s, and the next boot will try it\n", in.meta.RollbackIndex, d.Running.Other())
	return nil
}

func (in *install) close() {
	for name, idle := range in.idle {
		_, _ = idle.Close(), in.running[name].Close() // what counts has been synced
	}
}

// readHead also trusts the keys of updates that have been rolled back, whose maker may have gone on to use them.
func (in *install) readHead(from source) (err error) {
	in.history = in.state.History(update.ImageID(in.own))
	if in.Manifest, err = update.ReadHead(from, append(update.Trusted(in.own), in.history.Keys...)...); err != nil {
		return err
	}
	if in.meta, err = avb.Parse(in.VBMeta); err != nil {
		return err
	}
	return in.meta.SignedBy(in.meta.Key)
}

// admit makes sure that the update is for this device, and opens its partitions.
func (in *install) admit() (err error) {
	own := in.own
	if err := update.Follows(in.meta, own); err != nil {
		return err
	}
	if in.Base != nil && !bytes.Equal(in.Base, update.Digest(own.Bytes)) {
		return fmt.Errorf("the update is a delta for another base: version %d (%.4x), and this is version %d (%.4x)",
			in.BaseVersion, in.Base, own.RollbackIndex, update.Digest(own.Bytes))
	}
	for name, size := range in.Sizes {
		if in.idle[name], err = openPartition(in.IdleDir + name); errors.Is(err, os.ErrNotExist) {
			return fmt.Errorf("the update is for another layout: this device has no partition %s", name)
		} else if err != nil {
			return err
		}
		if have, _ := in.idle[name].Seek(0, io.SeekEnd); have != size {
			return fmt.Errorf("the update is for another layout: its %s has %d MiB, and this device's has %d", name, size>>20, have>>20)
		}
		if in.running[name], err = os.Open(in.RunningDir + name); err != nil {
			return err
		}
	}
	return nil
}

// checkTraits refuses an update that would leave the device worse off. That of
// the release cfd7a4a says nothing of itself, so this must wait until it is written.
func (in *install) checkTraits() error {
	have, err := traits.Of(in.own, nodes(in.RunningDir))
	if err != nil {
		return err
	}
	next, err := traits.Of(in.meta, nodes(in.IdleDir))
	if err != nil {
		return err
	}
	if _, recorded := traits.Recorded(in.meta); !recorded {
		next = append(next, traits.Certificates) // they leave no sign
	}
	in.dropped = next.Lost(have)
	return next.MayReplace(have, in.Allow)
}

// inspect finds, while the idle slot is still whole, all that can be known to make the install fail.
func (in *install) inspect(from source) error {
	if _, recorded := traits.Recorded(in.meta); recorded {
		if err := in.checkTraits(); err != nil {
			return err
		}
	}
	if err := from.Inspect(in.Manifest); err != nil || in.Base == nil {
		return err
	}
	if err := in.own.VerifyFiles(nodes(in.RunningDir)); err != nil {
		return fmt.Errorf("the update is a delta, and the running slot is damaged, so it takes a full one: %w", err)
	}
	return nil
}

// begin takes the idle slot out of use, and returns the number of chunks that an earlier attempt has left there.
func (in *install) begin() (done int, err error) {
	in.mark = fmt.Sprintf("seinit-install 1 %.16x %%d\n", update.Digest(fmt.Append(nil, in.Manifest)))
	first := blocks(avb.BlockSize)
	if _, err := in.idle[avb.Partition].ReadAt(first, 0); err == nil {
		_, _ = fmt.Sscanf(string(first), in.mark, &done) // else it is a vbmeta, or another update's mark
	}
	done = max(0, min(done, len(in.Chunks)))
	for _, step := range []func() error{
		func() error { return in.state.Leave(slots.Note{Slot: in.Running.Other(), Stage: slots.Writing}) },
		in.state.Withdraw,
		func() error { return in.state.Confirm(in.Running) },
		func() error { return in.putVBMeta(fmt.Appendf(nil, in.mark, done)) },
	} {
		if err := step(); err != nil {
			return 0, err
		}
	}
	return done, nil
}

// putVBMeta makes all earlier writes durable, and then this one.
func (in *install) putVBMeta(data []byte) error {
	for _, p := range in.idle {
		if err := p.Sync(); err != nil {
			return err
		}
	}
	if _, err := in.idle[avb.Partition].WriteAt(data, 0); err != nil {
		return err
	}
	return in.idle[avb.Partition].Sync()
}

func (in *install) write(from source) error {
	done, err := in.begin()
	if err != nil {
		return err
	}
	in.publish("result", "")
	if in.progress(100 * done / len(in.Chunks)); done > 0 {
		fmt.Fprintf(in.Out, "resuming at %d%%\n", 100*done/len(in.Chunks))
	}
	if err := from.Skip(update.PackedSize(in.Chunks[:done])); err != nil {
		return err
	}
	decoder, err := zstd.NewReader(nil, zstd.WithDecoderConcurrency(update.Workers), zstd.WithDecoderMaxMemory(update.ChunkSize), zstd.IgnoreChecksum(true))
	if err != nil {
		return err
	}
	defer decoder.Close()
	var buffers [update.Workers][]byte
	for i := range buffers {
		buffers[i] = blocks(update.ChunkSize + avb.BlockSize) // the decoder is faster with room to spare
	}
	for batch := range slices.Chunk(in.Chunks[done:], checkpoint) {
		if err := update.ReadChunks(from, batch, func(worker int, c update.Chunk, packed []byte) error {
			return in.put(c, packed, buffers[worker], decoder)
		}); err != nil {
			return err
		}
		done += len(batch)
		if err := in.putVBMeta(fmt.Appendf(nil, in.mark, done)); err != nil {
			return err
		}
		in.progress(100 * done / len(in.Chunks))
	}
	return nil
}

func (in *install) progress(percent int) {
	in.publish("progress", strconv.Itoa(percent))
	if in.publish("state", "writing"); !in.Quiet {
		fmt.Fprintf(in.Out, "writing slot %s: %d%%\n", in.Running.Other(), percent)
	}
}

// verify reads the slot back, and writes its hash trees on the way.
func (in *install) verify() error {
	in.publish("state", "verifying")
	fmt.Fprintf(in.Out, "verifying slot %s\n", in.Running.Other())
	var group errgroup.Group
	group.SetLimit(update.Workers)
	for _, h := range in.meta.Hashes {
		group.Go(func() error { return h.Verify(in.idle[h.Partition]) })
	}
	for _, t := range in.meta.Trees {
		group.Go(func() error {
			root, err := t.Write(in.idle[t.Partition])
			if err == nil && !bytes.Equal(root, t.Digest) {
				err = fmt.Errorf("%s does not match its signed hash", t.Partition)
			}
			return err
		})
	}
	if err := group.Wait(); err != nil {
		// The next attempt must not build on this one.
		return errors.Join(fmt.Errorf("the slot reads back wrong, and is not used: %w", err), in.putVBMeta(blocks(avb.BlockSize)))
	}
	return nil
}

func (in *install) offer() error {
	if err := in.putVBMeta(in.VBMeta); err != nil {
		return err
	}
	stored := make([]byte, len(in.VBMeta))
	if _, err := in.idle[avb.Partition].ReadAt(stored, 0); err != nil || !bytes.Equal(stored, in.VBMeta) {
		return errors.Join(errors.New("the slot's vbmeta reads back wrong, and it is not used"), err)
	}
	// Init leaves the note, since it knows what works now, which the trial will ask for again.
	if err := in.Properties.Set(slots.InstalledProperty, in.dropped.String()); err != nil {
		return err
	}
	if err := in.state.Offer(in.Running.Other()); err != nil {
		return err
	}
	h, keys := in.history, update.Trusted(in.meta)
	h.Tried = append(h.Tried, update.ImageID(in.meta))
	h.Keys = append(slices.DeleteFunc(h.Keys, func(id string) bool { return slices.Contains(keys, id) }), keys...)
	return in.state.Remember(h)
}
