package lossy

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
)

// A Server serves one client at a time.
type Server struct {
	cache
	listener net.Listener
	done     chan error
}

// Serve listens on a Unix socket.
func Serve(socket string, files Files) (*Server, error) {
	return serve(socket, cache{files, map[int64][]byte{}})
}

// ServeWhole is Serve for a disk with no cache, which loses nothing.
func ServeWhole(socket string, files Files) (*Server, error) {
	return serve(socket, cache{Files: files})
}

func serve(socket string, c cache) (*Server, error) {
	l, err := net.Listen("unix", socket)
	if err != nil {
		return nil, err
	}
	s := &Server{c, l, make(chan error, 1)}
	go func() {
		var failure error
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			failure = errors.Join(failure, s.serve(conn), conn.Close())
		}
		s.done <- failure
	}()
	return s, nil
}

// Cut takes the power away. The client must be gone.
func (s *Server) Cut(chance *rand.Rand) error {
	return errors.Join(s.listener.Close(), <-s.done, s.lose(chance))
}

// serve speaks the protocol's old style, which needs no negotiation. It returns only the faults that are not the line's.
func (s *Server) serve(conn net.Conn) error {
	const (
		greeting, replyMagic     = "NBDMAGIC\x00\x00\x42\x02\x81\x86\x12\x53", 0x67446698
		hasFlags, sendFlush      = 1, 4
		read, write, quit, flush = 0, 1, 2, 3
	)
	be, in := binary.BigEndian, bufio.NewReader(conn)
	var size int64
	for _, f := range s.Files {
		size += f.Size
	}
	reply := append(be.AppendUint32(be.AppendUint64([]byte(greeting), uint64(size)), hasFlags|sendFlush), make([]byte, 124)...)
	for {
		var request struct {
			_, _    uint16
			_, Kind uint16
			Handle  uint64
			Offset  int64
			Length  uint32
		}
		if _, err := conn.Write(reply); err != nil || binary.Read(in, be, &request) != nil || request.Kind == quit {
			return nil
		}
		reply = be.AppendUint64(be.AppendUint32(be.AppendUint32(nil, replyMagic), 0), request.Handle)
		data := make([]byte, request.Length)
		var err error
		switch request.Kind {
		case read:
			_, err = s.ReadAt(data, request.Offset)
			reply = append(reply, data...)
		case write:
			if _, err := io.ReadFull(in, data); err != nil {
				return nil
			}
			err = s.write(data, request.Offset)
		case flush:
			clear(s.flushed)
		default:
			err = fmt.Errorf("the unknown request %d", request.Kind)
		}
		if err != nil {
			return err
		}
	}
}
