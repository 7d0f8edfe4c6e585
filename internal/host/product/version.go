package product

import (
	"errors"
	"strconv"
)

// ImageVersion returns the version that the image gets.
func (o *Options) ImageVersion() uint64 { return max(o.Version, 1) }

// VersionFlag is the flag --version of the commands and of a script's boot.
type VersionFlag struct{ Options *Options }

func (f VersionFlag) String() string { return strconv.FormatUint(f.Options.ImageVersion(), 10) }

// Type implements pflag.Value.
func (VersionFlag) Type() string { return "number" }

// Set reads decimal digits only, so that 010 is not eight.
func (f VersionFlag) Set(text string) error {
	n, err := strconv.ParseUint(text, 10, 64)
	if err != nil || n == 0 {
		return errors.New("want a whole number from 1 up")
	}
	f.Options.Version = n
	return nil
}
