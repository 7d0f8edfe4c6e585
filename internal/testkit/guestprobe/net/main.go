// Command net is the far side of a guest's network, and an ordinary Go client and server.
// The far side is a network namespace, joined to the system's by veth pairs.
package main

import (
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"os/user"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const pidFile = "/tmp/far.pid"

// commands take at least that many arguments.
var commands = map[string]struct {
	least int
	run   func(args []string) error
}{
	"open": {0, open}, "plug": {1, plug}, "far": {1, far}, "near": {1, near},
	"dhcp": {2, serveDHCP}, "ntp": {2, serveNTP}, "dns": {2, serveDNS}, "router": {5, serveRouter},
	"serve": {1, serve}, "get": {1, get}, "knock": {1, knock}, "facts": {0, facts},
}

func main() {
	err := errors.New("bad arguments")
	if len(os.Args) > 1 {
		if c, ok := commands[os.Args[1]]; ok && len(os.Args) >= 2+c.least {
			err = c.run(os.Args[2:])
		}
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// say writes to the kernel's log, where a script can wait for it.
func say(format string, args ...any) {
	_ = os.WriteFile("/dev/kmsg", fmt.Appendf(nil, "<5>far: "+format+"\n", args...), 0)
}

// open makes the far side.
func open([]string) error {
	holder := exec.Command("/system/bin/sleep", "100000")
	holder.SysProcAttr = &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWNET}
	if err := holder.Start(); err != nil {
		return err
	}
	return os.WriteFile(pidFile, []byte(strconv.Itoa(holder.Process.Pid)), 0o644)
}

func farSide() (*os.File, error) {
	pid, err := os.ReadFile(pidFile)
	if err != nil {
		return nil, err
	}
	return os.Open("/proc/" + string(pid) + "/ns/net")
}

// plug NAME [ADDR/BITS...] adds an interface, whose other end has the same name and those addresses, and is up.
func plug(args []string) error {
	side, err := farSide()
	if err != nil {
		return err
	}
	pair := netlink.NewVeth(netlink.NewLinkAttrs())
	pair.Name, pair.PeerName, pair.PeerNamespace = args[0], args[0], netlink.NsFd(side.Fd())
	if err := errors.Join(netlink.LinkAdd(pair), enter(side)); err != nil {
		return err
	}
	// Without lo, a Go server finds no IPv6.
	if err := netlink.LinkSetUp(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: 1}}); err != nil {
		return err
	}
	end, err := netlink.LinkByName(args[0])
	for _, text := range args[1:] {
		addr, bad := netlink.ParseAddr(text)
		if err = errors.Join(err, bad); err == nil {
			addr.Flags = unix.IFA_F_NODAD
			err = netlink.AddrAdd(end, addr)
		}
	}
	if err != nil {
		return err
	}
	return netlink.LinkSetUp(end)
}

func enter(side *os.File) error {
	runtime.LockOSThread()
	return unix.Setns(int(side.Fd()), unix.CLONE_NEWNET)
}

// far PROGRAM [ARG...] runs a program on the far side.
func far(args []string) error {
	side, err := farSide()
	if err != nil {
		return err
	}
	if err := enter(side); err != nil {
		return err
	}
	// Multipath TCP is off only in the system's own namespace.
	return errors.Join(os.Setenv("GODEBUG", "multipathtcp=0"), near(args))
}

// near PROGRAM [ARG...] runs a program with the far side's rights, but in the system's own network.
func near(args []string) error {
	program, err := exec.LookPath(args[0])
	if err != nil {
		return err
	}
	return syscall.Exec(program, args, os.Environ())
}

// serve ADDRESS... answers HTTP as any Go program would.
func serve(addresses []string) error {
	http.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) {
		context, _ := os.ReadFile("/proc/self/attr/current")
		fmt.Fprintln(w, strings.Trim(string(context), "\x00\n"))
	})
	failed := make(chan error)
	for _, address := range addresses {
		go func() { failed <- http.ListenAndServe(address, nil) }()
	}
	return <-failed
}

// get URL... prints each page.
func get(urls []string) error {
	for _, url := range urls {
		page, err := (&http.Client{Timeout: 20 * time.Second}).Get(url)
		if err != nil {
			return err
		}
		if _, err := io.Copy(os.Stdout, page.Body); err != nil {
			return err
		}
	}
	return nil
}

// knock ADDRESS... tries them all at once, and fails if one lets it in.
func knock(addresses []string) (opened error) {
	results := make(chan error)
	for _, address := range addresses {
		go func() {
			if _, err := net.DialTimeout("tcp", address, 900*time.Millisecond); err == nil {
				results <- errors.New(address + " is open")
			} else {
				results <- nil
			}
		}()
	}
	for range addresses {
		opened = errors.Join(opened, <-results)
	}
	return opened
}

// facts prints what Go's library finds in /etc and /usr.
func facts([]string) error {
	account, err1 := user.Lookup("vendor_gps")
	group, err2 := user.LookupGroup("inet")
	zone, err3 := time.LoadLocation("Asia/Kolkata")
	roots, err4 := x509.SystemCertPool()
	if err := errors.Join(err1, err2, err3, err4); err != nil {
		return err
	}
	fmt.Println(account.Uid, group.Gid, time.Unix(0, 0).In(zone).Format("15:04"), !roots.Equal(x509.NewCertPool()))
	return nil
}
