// Package traits is what a signed image says of itself that no update may take away
// unasked: that it is locked, and the ways by which the next update reaches it.
package traits

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/avb"
)

// A Trait is one such fact. Its name is stored.
type Trait string

// The traits.
const (
	Release      Trait = "release"
	Updater      Trait = "ota"
	ADB          Trait = "adb"
	ADBOverTCP   Trait = "adb-tcp"
	Network      Trait = "network"
	Certificates Trait = "ca-certificates"
	Server       Trait = "updates"
	OwnKeys      Trait = "trust-keys"
	Encryption   Trait = "encryption"
)

// losses says, in the order of the report, what each loss means and which flag has most likely been forgotten.
var losses = []struct {
	Trait
	meaning string
}{
	{Release, "it is a debug image, with a root console (is --release missing?)"},
	{Updater, "it has no /system/bin/ota"},
	{ADB, "it lets no host in by adb (is --adb-key missing?)"},
	{ADBOverTCP, "its adbd does not listen on TCP (is persist.adb.tcp.port missing from its build.prop?)"},
	{Network, "it brings up no network (is a board or an overlay missing?)"},
	{Certificates, "it has no certificates for HTTPS (is the extra ca-certificates missing?)"},
	{Server, "it asks no server for updates (is [updates] missing?)"},
	{OwnKeys, "it takes updates from its boot key, and from no key of their own (is --trust-key missing?)"},
	{Encryption, "it names no program for the key of /data, so it could not read that (is an overlay missing?)"},
}

// Word returns the value of --allow that lets an update lose t.
func (t Trait) Word() string {
	if t == Release {
		return "debug"
	}
	return "no-" + string(t)
}

// A Set is some traits.
type Set []Trait

// All returns every trait.
func All() (all Set) {
	for _, l := range losses {
		all = append(all, l.Trait)
	}
	return all
}

// Has reports whether t is in the set.
func (s Set) Has(t Trait) bool { return slices.Contains(s, t) }

// String returns the names, with spaces between.
func (s Set) String() string { return strings.Trim(fmt.Sprint([]Trait(s)), "[]") }

// Lost returns those of old that s lacks.
func (s Set) Lost(old Set) Set {
	return slices.DeleteFunc(slices.Clone(old), s.Has)
}

// MayReplace returns an error that names each trait of old which s lacks, unless that is allowed.
func (s Set) MayReplace(old, allowed Set) error {
	var reasons []string
	for _, l := range losses {
		if old.Has(l.Trait) && !s.Has(l.Trait) && !allowed.Has(l.Trait) && (l.Trait != ADBOverTCP || s.Has(ADB)) {
			reasons = append(reasons, fmt.Sprintf("\n  %s; if you mean that, make it with --allow %s", l.meaning, l.Word()))
		}
	}
	if reasons == nil {
		return nil
	}
	return errors.New("the update would leave the device worse off:" + strings.Join(reasons, ""))
}

// The vbmeta's property, whose value is the version of the format and then the names.
const property, format = "seinit.traits", "1"

// Property returns the set as a vbmeta holds it.
func (s Set) Property() avb.Property {
	return avb.Property{Name: property, Value: strings.TrimSpace(format + " " + s.String())}
}

// Recorded returns the traits in a vbmeta. Those of the release cfd7a4a have none.
func Recorded(v *avb.VBMeta) (s Set, ok bool) {
	words := strings.Fields(v.Property(property))
	if len(words) == 0 || words[0] != format {
		return nil, false
	}
	for _, word := range words[1:] {
		s = append(s, Trait(word))
	}
	return s, true
}

// signs are lines that the release cfd7a4a wrote into an image's files if, and only if, it had the traits.
var signs = map[string]Set{
	"ro.build.type=user\nro.debuggable=0\n": {Release},
	"\nservice adbd /system/bin/adbd\n":     {ADB, ADBOverTCP},
	"\nro.net.configured=1\n":               {Network},
}

// Of returns the traits of a slot. Where its vbmeta has none, they are
// read off its partitions, for each of which file names the node or the image.
func Of(v *avb.VBMeta, file func(partition string) string) (Set, error) {
	if s, ok := Recorded(v); ok {
		return s, nil
	}
	s := Set{Updater}
	for _, t := range v.Trees {
		f, err := os.Open(file(t.Partition))
		if err != nil {
			return nil, err
		}
		found, err := search(io.NewSectionReader(f, 0, t.Size))
		if err := errors.Join(err, f.Close()); err != nil {
			return nil, err
		}
		s = append(s, found...)
	}
	slices.Sort(s)
	return slices.Compact(s), nil
}

func search(r *io.SectionReader) (found Set, err error) {
	const step, overlap = 1 << 20, 64
	window := make([]byte, step+overlap)
	for at := int64(0); at < r.Size(); at += step {
		n, err := r.ReadAt(window, at)
		if err != nil && !errors.Is(err, io.EOF) {
			return nil, err
		}
		for sign, traits := range signs {
			if bytes.Contains(window[:n], []byte(sign)) {
				found = append(found, traits...)
			}
		}
	}
	return found, nil
}
