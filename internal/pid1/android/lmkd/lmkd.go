// Package lmkd tells Android's low-memory killer of the services that it may kill.
package lmkd

import (
	"encoding/binary"
	"sync"

	"golang.org/x/sys/unix"
)

// A message is a command and its arguments, each 32 bits in network order.
const (
	setPriority = 1 // pid, uid, score, kind
	remove      = 2 // pid
	serviceKind = 1
)

// A Client never blocks. While lmkd is away it remembers what to tell it.
type Client struct {
	// Socket is lmkd's path.
	Socket string

	mu        sync.Mutex
	fd        int // 0 while there is no connection
	processes map[int][]int
}

// Register announces a process with its oom_score_adjust.
func (c *Client) Register(pid int, uid uint32, score int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.processes == nil {
		c.processes = map[int][]int{}
	}
	c.processes[pid] = []int{setPriority, pid, int(uid), score, serviceKind}
	if c.send(c.processes[pid]...) {
		return
	}
	// An lmkd that is new knows of none.
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return
	}
	c.fd = fd
	_ = unix.Connect(fd, &unix.SockaddrUnix{Name: c.Socket}) // if it fails, so does the first message
	for _, message := range c.processes {
		c.send(message...)
	}
}

// Unregister follows the process's end.
func (c *Client) Unregister(pid int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.processes, pid)
	c.send(remove, pid)
}

func (c *Client) send(words ...int) bool {
	var message []byte
	for _, w := range words {
		message = binary.BigEndian.AppendUint32(message, uint32(w))
	}
	if c.fd != 0 && unix.Sendmsg(c.fd, message, nil, nil, unix.MSG_NOSIGNAL) != nil {
		_ = unix.Close(c.fd)
		c.fd = 0
	}
	return c.fd != 0
}
