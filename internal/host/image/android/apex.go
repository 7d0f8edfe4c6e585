package android

import (
	"archive/zip"
	"bytes"
	"context"
	"crypto/rand"
	"crypto/rsa"
	"errors"
	"hash/crc32"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/apexfile"
	"github.com/seinit/seinit/internal/format/avb"
	"github.com/seinit/seinit/internal/format/gpt"
	"github.com/seinit/seinit/internal/host/image/cache"
	"github.com/seinit/seinit/internal/host/image/ext4"
	"github.com/seinit/seinit/internal/host/image/fstree"
)

const apexDir = "/system/apex/"

// apexesNamed returns the paths of the tree's APEXes with a name, be they files or flattened.
func apexesNamed(t fstree.Tree, name string) (found []string) {
	for path := range t {
		rest, ok := strings.CutPrefix(path, apexDir+"com.android."+name)
		if !ok {
			rest, ok = strings.CutPrefix(path, apexDir+"com.google.android."+name)
		}
		if ok && (rest == "" || rest[0] == '.') && !strings.Contains(rest, "/") {
			found = append(found, path)
		}
	}
	return found
}

// standInForAPEXes makes up for the APEXes that a boot cannot do without, if the tree has lost them.
func standInForAPEXes(ctx context.Context, t fstree.Tree, opts Options) error {
	if apexesNamed(t, "runtime") == nil || t.File("/system/bin/apexd") == nil {
		if useBootstrapBionic(t) {
			opts.Note("Standing in for the linker and libc of com.android.runtime, which the tree cannot mount: their bootstrap copies")
			searchSystemExt(t)
		}
	}
	if !slices.ContainsFunc(t.Paths(), func(name string) bool { return strings.HasPrefix(name, apexDir) && strings.HasSuffix(name, ".apex") }) {
		return nil
	}
	for _, name := range []string{"runtime", "art"} {
		if apexesNamed(t, name) != nil {
			continue
		}
		name = "com.android." + name
		store := cache.Cache{Dir: filepath.Join(opts.CacheDir, "stand-ins"), Limit: 64 << 20}
		dir, err := store.Get(ctx, name, func(dir string) error { return writeEmptyAPEX(ctx, filepath.Join(dir, "apex"), name) })
		if err != nil {
			return err
		}
		t[apexDir+name+".apex"] = fstree.HostFile(0o644, filepath.Join(dir, "apex"))
		opts.Note("Standing in for %s, which the tree lacks: an empty APEX", name)
	}
	return nil
}

// systemExtSearch is the part of linkerconfig's work that the platform's own programs need.
const systemExtSearch = `# Added by seinit for a rehearsal.
dir.system = /system/bin/
dir.system = /system_ext/bin/
[system]
namespace.default.isolated = false
namespace.default.search.paths = /system/${LIB}:/system_ext/${LIB}:/odm/${LIB}:/vendor/${LIB}
`

// searchSystemExt lets the linker find the libraries in /system_ext. On a device
// linkerconfig sees to that, and it is a program of the runtime APEX.
func searchSystemExt(t fstree.Tree) {
	configured := t.Select(func(name string) bool { return strings.HasPrefix(name, "/system/etc/ld.config.") })
	if t["/system_ext"] == nil || len(configured) > 0 {
		return
	}
	// The linker prefers these to /linkerconfig, where init.rc leaves an empty file.
	for _, abi := range []string{"arm64", "arm"} {
		t["/system/etc/ld.config."+abi+".txt"] = fstree.File(0o644, []byte(systemExtSearch))
	}
}

// writeEmptyAPEX signs it with a key that is then forgotten. apexd trusts what is on /system.
func writeEmptyAPEX(ctx context.Context, file, name string) error {
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	if err != nil {
		return err
	}
	const versionOne = "\x10\x01"
	manifest := slices.Concat([]byte{0x0a, byte(len(name))}, []byte(name), []byte(versionOne))
	files := fstree.Tree{"/": fstree.Dir(0o755), "/lost+found": fstree.Dir(0o700), "/" + apexfile.ManifestFile: fstree.File(0o644, manifest)}
	for _, n := range files {
		n.Label = "u:object_r:system_file:s0"
	}
	if err := ext4.Write(ctx, file, files, ext4.Options{UUID: gpt.NewGUID(name).String()}); err != nil {
		return err
	}
	payload, err := signPayload(file, name, key)
	if err != nil {
		return err
	}
	public, err := avb.EncodeKey(key.Public())
	var out bytes.Buffer
	archive := zip.NewWriter(&out)
	add := func(name string, data []byte, padding int) {
		size := uint64(len(data))
		w, createErr := archive.CreateRaw(&zip.FileHeader{Name: name, CRC32: crc32.ChecksumIEEE(data), CompressedSize64: size, UncompressedSize64: size, Extra: make([]byte, padding)})
		if err = errors.Join(err, createErr); err == nil {
			_, err = w.Write(data)
		}
	}
	const image, zipHeader = "apex_payload.img", 30
	add(image, payload, avb.BlockSize-zipHeader-len(image)) // a loop device starts at a whole block
	add(apexfile.ManifestFile, manifest, 0)
	add("apex_pubkey", public, 0)
	return errors.Join(err, archive.Close(), os.WriteFile(file, out.Bytes(), 0o644))
}

// signPayload returns a file system with its hash tree, vbmeta and footer.
func signPayload(file, name string, key *rsa.PrivateKey) ([]byte, error) {
	f, err := os.OpenFile(file, os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	size, _ := f.Seek(0, io.SeekEnd)
	tree := avb.NewTree(name, size, []byte(name))
	if err := tree.Seal(f, size+tree.TreeSize+avb.BlockSize, key, avb.Property{Name: "apex.key", Value: name}); err != nil {
		return nil, err
	}
	return os.ReadFile(file)
}
