package filesync

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func message(id string, number int, data string) string {
	return string(binary.LittleEndian.AppendUint32([]byte(id), uint32(number))) + data
}

func counted(id, data string) string { return message(id, len(data), data) }

func serve(input string) string {
	var out strings.Builder
	_ = Serve(strings.NewReader(input), &out) // the output has it
	return out.String()
}

func TestAPushIsWholeOrLeavesTheOldFile(t *testing.T) {
	dir := t.TempDir()
	file := filepath.Join(dir, "a,b")
	rapid.Check(t, func(t *rapid.T) {
		if err := os.WriteFile(file, []byte("old"), 0o600); err != nil {
			t.Fatal(err)
		}
		input, want := counted("SEND", file+",33188"), ""
		for i, size := range rapid.SliceOfN(rapid.OneOf(rapid.Just(maxData), rapid.IntRange(0, maxData)), 0, 12).Draw(t, "sizes") {
			data := strings.Repeat(string(rune('a'+i)), size)
			input, want = input+counted("DATA", data), want+data
		}
		input += message("DONE", 1234, "")
		whole := rapid.Bool().Draw(t, "whole")
		if !whole {
			input, want = input[:rapid.IntRange(0, len(input)-1).Draw(t, "cut")], "old"
		}
		answer := serve(input)
		got, _ := os.ReadFile(file)
		if left, _ := os.ReadDir(dir); string(got) != want || len(left) != 1 || whole != (answer == message("OKAY", 0, "")) {
			t.Fatalf("the file has %d bytes, want %d; the folder has %v; the answer is %q", len(got), len(want), left, answer)
		}

		var back bytes.Buffer
		pulled := &transfer{in: bufio.NewReader(strings.NewReader(serve(counted("RECV", file))))}
		if _, err := pulled.receive(&back); err != nil || !bytes.Equal(back.Bytes(), got) {
			t.Fatalf("a pull gave %d of %d bytes: %v", back.Len(), len(got), err)
		}
	})
}

func TestFailuresSayWhy(t *testing.T) {
	dir := t.TempDir()
	done := message("DONE", 0, "")
	for input, want := range map[string]string{
		message("RECV", 1<<31-1, ""):                                                        "the limit is 1024",
		counted("RECV", dir+"/absent"):                                                      "absent: No such file or directory",
		counted("RECV", dir):                                                                "Is a directory",
		counted("WHAT", ""):                                                                 `unknown request "WHAT"`,
		counted("SEND", dir+"/x") + done:                                                    "want PATH,MODE",
		counted("SEND", dir+",420") + done:                                                  "Is a directory",
		counted("SEND", dir+"/x,420") + message("DATA", maxData+1, ""):                      "the limit is 65536",
		counted("SEND", dir+"/x,420") + counted("RECV", "x"):                                "in the middle of a file",
		counted("SEND", "/dev/full,420") + counted("DATA", "x") + done:                      "No space left on device",
		counted("SEND", dir+"/x,41471") + counted("DATA", strings.Repeat("x", 5000)) + done: "File name too long",
	} {
		if got := serve(input); !strings.HasPrefix(got, "FAIL") || !strings.Contains(got, want) {
			t.Errorf("%.60q: got %q, want %q", input, got, want)
		}
	}
	if left, _ := os.ReadDir(dir); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}
}

// FuzzRequests keeps the paths to itself, so that no input names a file of the host.
func FuzzRequests(f *testing.F) {
	f.Add(uint8(0), "420", []byte(counted("DATA", "x")+message("DONE", 1, "")))
	f.Add(uint8(1), "", []byte{})
	f.Add(uint8(0), "41471", []byte(counted("DATA", "link\x00")+message("DONE", 1, "")))
	dir := f.TempDir()
	f.Fuzz(func(t *testing.T, kind uint8, mode string, rest []byte) {
		ids := []string{"SEND", "RECV", "STAT", "STA2", "LST2", "LIST", "LIS2"}
		if strings.ContainsAny(mode, "/,") {
			return
		}
		request := dir + "/file," + mode
		var out bytes.Buffer
		tr := &transfer{in: bufio.NewReader(strings.NewReader(request + string(rest))), out: bufio.NewWriter(&out)}
		err := tr.answer(ids[int(kind)%len(ids)], uint32(len(request)))
		if _ = tr.out.Flush(); err == nil && out.Len() == 0 {
			t.Error("a request got no answer")
		}
		left, _ := os.ReadDir(dir)
		if slices.ContainsFunc(left, func(e os.DirEntry) bool { return e.Name() != "file" }) {
			t.Errorf("left behind: %v", left)
		}
		_ = os.Remove(dir + "/file") // it may be a link
	})
}
