package qemu

import (
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/seinit/seinit/internal/host/image/board"
)

func TestKernelMessageInsideAPrompt(t *testing.T) {
	const text = "[    1.000000] one\r\nconsole:[    2.000000] two # \r\n/ # [    3.000000] three\r\n"
	rapid.Check(t, func(t *rapid.T) {
		var tr transcript
		for chunk := range slices.Chunk([]byte(text), rapid.IntRange(1, len(text)).Draw(t, "chunk")) {
			tr.add(chunk)
		}
		want := []string{"[    1.000000] one", "[    2.000000] two # ", "[    3.000000] three"}
		if !slices.Equal(tr.lines, want) || tr.prompts != 1 || !tr.atShell() {
			t.Fatalf("lines %q, %d prompts, then %q", tr.lines, tr.prompts, tr.partial)
		}
	})
}

func TestLastWords(t *testing.T) {
	for text, want := range map[string]Stop{
		"[    9.000000] reboot: Power down\r\n":                                        PoweredOff,
		"[    9.000000][    T1] reboot: Restarting system with command 'x'\r\n":        Rebooted,
		"[    9.000000] reboot: System halted\r\n":                                     Halted,
		"[    9.000000] Kernel panic - not syncing: x\n[ 9.1] ---[ end Kernel panic\n": Panicked,
		"[    9.000000] init: Restarting system services\r\n":                          "",
		"Restarting system services\r\n":                                               "",
		"reboot: Power down\r\n":                                                       PoweredOff,
	} {
		var tr transcript
		if tr.add([]byte(text)); tr.stop != want {
			t.Errorf("%q gives %q, want %q", text, tr.stop, want)
		}
	}
}

func TestKVMIsTriedFirstWhereItCanWork(t *testing.T) {
	for _, c := range []struct {
		board, host string
		kvm         bool
		want        string
	}{
		{"qemu-arm64", "arm64", true, "qemu-system-aarch64 -accel kvm -cpu host"},
		{"qemu-arm", "arm64", true, "qemu-system-aarch64 -accel kvm -cpu host,aarch64=off"},
		{"qemu-arm64", "arm64", false, "qemu-system-aarch64 -accel tcg -cpu cortex-a76"},
		{"qemu-arm64", "amd64", true, "qemu-system-aarch64 -accel tcg -cpu cortex-a76"},
		{"udoo", "arm64", true, "qemu-system-arm -accel tcg"},
	} {
		b, err := board.Load(c.board)
		if err != nil {
			t.Fatal(err)
		}
		ways := processors(b, c.host, c.kvm)
		if strings.Join(ways[0], " ") != c.want || !slices.Contains(ways[len(ways)-1], "tcg") {
			t.Errorf("%+v: got %q", c, ways)
		}
	}
}

func TestADenialThatIsCutOffDoesNotCount(t *testing.T) {
	var text transcript
	text.add([]byte("[    1.000000] avc:  denied  { read } whole\r\n[    2.000000] avc:  denied  { re"))
	text.flush()
	if len(text.lines) != 2 || !IsDenial(text.lines[0]) || IsDenial(text.lines[1]) {
		t.Errorf("got %q", text.lines)
	}
}

func TestTheLoadersLinesAreNoPrompts(t *testing.T) {
	var tr transcript
	for _, b := range []byte("## Loading kernel from FIT\r\n   ## Error\r\nMMC read: dev # 0, block # 2, count 1\r\n") {
		tr.add([]byte{b})
	}
	if tr.add([]byte("# ")); tr.prompts != 1 {
		t.Errorf("%d prompts, want only the last", tr.prompts)
	}
}
