package adbd

import (
	"context"
	"errors"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/daemon/adbd/filesync"
)

// A fileServer is the child that carries out push and pull, with the shell's
// rights. It stays between transfers, since starting it takes longer than most of
// them. Each transfer is a socket for its input and a pipe for its output, which it is sent.
type fileServer struct {
	mu     sync.Mutex
	socket *os.File // nil if there is no child
	root   bool
	next   *transfer // one that the child has already, so that the host need not wait for that
}

// A transfer is our ends of a conversation with the child.
type transfer struct{ in, out *os.File }

func (t *transfer) close() {
	if t != nil {
		closeAll(t.in, t.out)
	}
}

func openFiles(s *session, _ request) (handler, error) {
	t, err := s.takeTransfer()
	if err != nil {
		return nil, err
	}
	return func(st *stream) {
		in, out := t.in, t.out
		defer func() { t.close(); _ = st.Close(); s.prepareTransfer() }()
		// The last data that the host sent is still written, if the child takes it.
		context.AfterFunc(st.ctx, func() {
			_, _ = in.SetWriteDeadline(time.Now().Add(inputGrace)), out.SetReadDeadline(time.Now().Add(inputGrace))
		})
		go func() {
			_, _ = st.WriteTo(in) // either way the child sees the end
			closeAll(in)
		}()
		st.pour(out, nil)
	}, nil
}

func (s *server) takeTransfer() (*transfer, error) {
	f := &s.files
	f.mu.Lock()
	defer f.mu.Unlock()
	t := f.next
	if f.next = nil; t != nil && f.root == s.root.Load() {
		return t, nil
	}
	t.close()
	return s.newTransfer()
}

func (s *server) prepareTransfer() {
	f := &s.files
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.next == nil && f.socket != nil && f.root == s.root.Load() {
		f.next, _ = s.newTransfer() // whoever needs one gets the error
	}
}

func (s *server) newTransfer() (*transfer, error) {
	in, theirIn, inErr := socketPair()
	out, theirOut, outErr := pipe(false)
	defer closeAll(theirIn, theirOut)
	err := errors.Join(inErr, outErr)
	if err == nil {
		widen(out)
		err = s.handOver(theirIn, theirOut)
	}
	if err != nil {
		closeAll(in, out)
		return nil, err
	}
	return &transfer{in, out}, nil
}

// handOver gives the child a transfer, after starting it if need be. The caller holds the lock.
func (s *server) handOver(in, out *os.File) error {
	f := &s.files
	send := func() error {
		return unix.Sendmsg(int(f.socket.Fd()), []byte{0}, unix.UnixRights(int(in.Fd()), int(out.Fd())), nil, unix.MSG_NOSIGNAL|unix.MSG_DONTWAIT)
	}
	root := s.root.Load()
	if f.socket != nil && f.root == root && send() == nil {
		return nil
	}
	closeAll(f.socket) // the old child ends when its transfers have
	f.socket, f.root = nil, root
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	ours, theirs := os.NewFile(uintptr(fds[0]), "files"), os.NewFile(uintptr(fds[1]), "files")
	defer closeAll(theirs)
	cmd := s.child(root, s.self, FilesArgument)
	cmd.Stdin = theirs
	if err := cmd.Start(); err != nil {
		closeAll(ours)
		return err
	}
	go func() {
		err := cmd.Wait()
		f.mu.Lock()
		if f.socket == ours {
			f.next.close()
			closeAll(ours)
			f.socket, f.next = nil, nil
		}
		f.mu.Unlock()
		if err != nil {
			s.log.Printf("the server of push and pull: %v", err)
		}
	}()
	f.socket = ours
	return send()
}

// ServeFiles is the child's main function.
func ServeFiles() error {
	var transfers sync.WaitGroup
	defer transfers.Wait()
	ended := make(chan error)
	// Whoever gets a transfer carries it out, and so it need not wait for another thread to wake.
	var take func()
	take = func() {
		in, out, err := nextTransfer()
		if in == nil {
			ended <- err
			return
		}
		transfers.Go(take)
		defer closeAll(in, out)
		_ = filesync.Serve(in, out) // the host has been told, if it is still there
	}
	transfers.Go(take)
	return <-ended
}

// nextTransfer returns no files when there will be no more.
func nextTransfer() (in, out *os.File, err error) {
	oob := make([]byte, unix.CmsgSpace(2*4))
	n, oobSize := 0, 0
	for err = unix.EINTR; errors.Is(err, unix.EINTR); {
		n, oobSize, _, _, err = unix.Recvmsg(0, make([]byte, 1), oob, unix.MSG_CMSG_CLOEXEC)
	}
	if err != nil || n == 0 {
		return nil, nil, err
	}
	var fds []int
	if messages, _ := unix.ParseSocketControlMessage(oob[:oobSize]); len(messages) == 1 {
		fds, _ = unix.ParseUnixRights(&messages[0])
	}
	if len(fds) != 2 {
		return nil, nil, errors.New("a transfer came without its descriptors")
	}
	return os.NewFile(uintptr(fds[0]), "host"), os.NewFile(uintptr(fds[1]), "host"), nil
}
