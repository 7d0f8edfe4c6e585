package launch

import (
	"encoding/binary"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"strconv"
	"strings"
	"time"
)

// What is told of a hung service is bounded, as a serial console has to print it.
const (
	maxThreads = 32
	maxFrames  = 12
	stackBytes = 4 << 10
	// freezeWait is what running threads get to stop.
	freezeWait = time.Second
)

// Stacks asks /proc, so it needs nothing of the program.
func (p *process) Stacks(freeze func()) (lines []string) {
	var threads []string
	for _, pid := range p.members() {
		found, _ := filepath.Glob("/proc/" + pid + "/task/*")
		threads = append(threads, found...)
	}
	threads = threads[:min(len(threads), maxThreads)]
	for _, dir := range threads {
		lines = append(lines, threadName(dir)+" "+inKernel(dir))
	}
	// Only a thread that is off the processor shows its stack pointer.
	freeze()
	end := time.Now().Add(freezeWait)
	for _, dir := range threads {
		for readProc(dir, "syscall") == "running" && time.Now().Before(end) {
			time.Sleep(10 * time.Millisecond)
		}
		if frames := inProgram(dir); frames != nil {
			lines = append(lines, threadName(dir)+" is at "+strings.Join(frames, " < "))
		}
	}
	return lines
}

// readProc returns "" for a thread that has ended, or a file that the kernel is built without.
func readProc(dir, name string) string {
	text, _ := os.ReadFile(dir + "/" + name)
	return strings.TrimSpace(string(text))
}

func threadName(dir string) string {
	return fmt.Sprintf("thread %s (%s)", path.Base(dir), readProc(dir, "comm"))
}

func inKernel(dir string) string {
	call, _, _ := strings.Cut(readProc(dir, "syscall"), " ")
	if call == "running" {
		return "is running"
	}
	var functions []string
	for line := range strings.Lines(readProc(dir, "stack")) { // [<0>] do_wait+0x68/0x194
		function, _, _ := strings.Cut(line[strings.IndexByte(line, ' ')+1:], "+")
		functions = append(functions, strings.TrimSpace(function))
	}
	return fmt.Sprintf("waits in %s, system call %s: %s", readProc(dir, "wchan"), call, strings.Join(functions, " < "))
}

// inProgram returns the program counter, and then each word near the top of the stack that points into code, as
// FILE+OFFSET. Most of those are return addresses. Nothing else is told of the stack, which may hold secrets.
func inProgram(dir string) (frames []string) {
	registers := strings.Fields(readProc(dir, "syscall"))
	memory, err := os.Open(dir + "/mem")
	if err != nil {
		return nil
	}
	defer memory.Close()
	var sp, pc uint64
	if _, err := fmt.Sscan(strings.Join(registers[max(len(registers)-2, 0):], " "), &sp, &pc); err != nil {
		return nil
	}
	stack, addresses := make([]byte, stackBytes), []uint64{pc}
	n, _ := memory.ReadAt(stack, int64(sp)) // it may end sooner
	for at := 0; at+8 <= n; at += strconv.IntSize / 8 {
		// The upper bits are the next word on a 32-bit processor, and may be a signature on a 64-bit one.
		addresses = append(addresses, binary.LittleEndian.Uint64(stack[at:])&(1<<min(strconv.IntSize, 48)-1))
	}
	code := codeIn(readProc(dir, "maps"))
	for _, address := range addresses {
		for _, m := range code {
			if m.start <= address && address < m.end && len(frames) < maxFrames {
				frames = append(frames, fmt.Sprintf("%s+%#x", path.Base(m.file), address-m.start+m.offset))
			}
		}
	}
	return frames
}

// A mapping is a line of /proc/PID/maps.
type mapping struct {
	start, end, offset uint64
	file               string
}

func codeIn(maps string) (code []mapping) {
	for line := range strings.Lines(maps) {
		var m mapping
		var rights, device, inode string
		if _, err := fmt.Sscanf(line, "%x-%x %s %x %s %s %s", &m.start, &m.end, &rights, &m.offset, &device, &inode, &m.file); err == nil && strings.Contains(rights, "x") {
			code = append(code, m)
		}
	}
	return code
}
