package qemu

import (
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"testing"

	"github.com/seinit/seinit/internal/host/hosttool"
)

func TestKeysLookRandomAndTextDoesNot(t *testing.T) {
	noise, key := rand.NewChaCha8([32]byte{}), make([]byte, 32)
	for range 200 {
		_, _ = noise.Read(key)
		for _, text := range []string{
			string(key), "\x08\x01" + string(key[:20]) + "\x00\x00", "id=" + hex.EncodeToString(key[:16]), base64.StdEncoding.EncodeToString(key),
			base64.URLEncoding.EncodeToString(key), fmt.Sprintf("%x-%x-%x-%x-%x\n", key[:4], key[4:6], key[6:8], key[8:10], key[10:16]),
		} {
			if !looksRandom([]byte(text)) {
				t.Errorf("%q is taken for no key", text)
			}
		}
	}
	for _, text := range []string{
		"", "412\n", "\x01\x00\x00\x00\xe8\x03", "1798776000123456789", "nameserver 10.0.2.3\n", "Größe der Zwölftonmusik, übrigens\n",
		"\n\x8d\x01\n9persist.debug.quickbrownfox\x12Pjumps",
		"2027/01/01 04:20:04 [notice] 412#412: start worker processes in /data/vendor/Gateway2/logs\n",
	} {
		if looksRandom([]byte(text + "\x00\x00")) {
			t.Errorf("%q is taken for a key", text)
		}
	}
}

func TestOnlyAKeyThatTheBootWroteCounts(t *testing.T) {
	const offset = 1 << 20
	for _, blockSize := range []string{"1024", "4096"} {
		dir := t.TempDir()
		run := func(program string, args ...string) {
			_, err := hosttool.Run(t.Context(), program, args...)
			check(t, err)
		}
		disk, key := dir+"/disk", dir+"/key"
		edit := func(request string) { run("debugfs", "-w", "-R", request, fmt.Sprint(disk, "?offset=", offset)) }
		check(t, os.WriteFile(disk, nil, 0o600), os.WriteFile(key, []byte(fmt.Sprintf("%-4096s", "00112233445566778899aabbccddeeff")), 0o600))
		run("mke2fs", "-q", "-t", "ext4", "-b", blockSize, "-E", fmt.Sprint("offset=", offset), disk, "16M")
		edit("mkdir misc")
		for _, step := range [][2]string{
			{"write " + key + " misc/random.seed", ""}, {"write " + key + " key", "/data/key"},
			{"mkdir misc/00112233445566778899aabbccddeeff", ""},
		} {
			before, err := newBaseline([]string{disk})
			check(t, err)
			edit(step[0])
			changes, err := before.changes()
			check(t, err)
			if got, err := keyInExt4(t.Context(), disk, offset, changes); got != step[1] || err != nil {
				t.Errorf("blocks of %s, after %s: %q, %v", blockSize, step[0], got, err)
			}
		}
		many := slices.Repeat([]change{{Offset: 8 << 20, Data: []byte("00112233445566778899aabbccddeeff")}}, 40_000)
		if got, err := keyInExt4(t.Context(), disk, offset, many); got != "/data" || err != nil {
			t.Errorf("a great many blocks: %q, %v", got, err)
		}
		if _, err := keyInExt4(t.Context(), disk, 0, nil); err == nil {
			t.Error("what is no ext4 is taken to hold no key")
		}
	}
}
