package avb

import (
	"cmp"
	"errors"
	"os"
)

// ReadFile returns the vbmeta at the start of a file or a partition, if key has signed it.
// With no key, it is enough that the vbmeta is as its own key signed it.
func ReadFile(name string, key []byte) (*VBMeta, error) {
	file, err := os.Open(name)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	v, err := Read(file, 0)
	if err != nil {
		return nil, err
	}
	if key == nil {
		key = v.Key
	}
	return v, v.SignedBy(key)
}

// VerifyFiles reads all of each partition that v describes. file names its node or its image.
func (v *VBMeta) VerifyFiles(file func(partition string) string) error {
	check := func(name string, verify func(*os.File) error) error {
		f, err := os.Open(file(name))
		if err != nil {
			return err
		}
		return errors.Join(verify(f), f.Close())
	}
	var err error
	for _, h := range v.Hashes {
		err = cmp.Or(err, check(h.Partition, func(f *os.File) error { return h.Verify(f) }))
	}
	for _, t := range v.Trees {
		err = cmp.Or(err, check(t.Partition, func(f *os.File) error { return t.Verify(f) }))
	}
	return err
}
