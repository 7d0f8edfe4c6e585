package toolbox

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/pkg/selinux"
)

// A listing is one run of ls.
type listing struct {
	options
	out     *bufio.Writer
	long    bool
	columns int // the terminal's width, or 0
	started bool
	failed  bool
}

// A listed file has a mode of 0 if it was not examined, or could not be.
type listed struct {
	name, path string
	followed   bool
	st         unix.Stat_t
}

func (f *listed) kind() uint32 { return f.st.Mode & unix.S_IFMT }

func ls(args []string) error {
	args = slices.DeleteFunc(args, func(arg string) bool { return strings.HasPrefix(arg, "--color") })
	opts, paths, err := getopt(args, "1ACFHLRSUZacdghiklnoprstu")
	if err != nil {
		return err
	}
	l := &listing{options: opts, out: bufio.NewWriter(os.Stdout), long: opts.last("lngo") != 0}
	if size, err := unix.IoctlGetWinsize(1, unix.TIOCGWINSZ); err == nil {
		l.columns = cmp.Or(int(size.Col), 80)
	}
	if len(paths) == 0 {
		paths = []string{"."}
	}
	var files, folders []*listed
	for _, path := range paths {
		f := &listed{name: path, path: path, followed: l.last("HL") != 0}
		if err := l.examine(f); err != nil {
			l.complain(path, err)
			continue
		}
		var target unix.Stat_t
		through := f.kind() == unix.S_IFLNK && !l.long && !l.has('F') && unix.Stat(path, &target) == nil
		if !l.has('d') && (f.kind() == unix.S_IFDIR || through && target.Mode&unix.S_IFMT == unix.S_IFDIR) {
			folders = append(folders, f)
		} else {
			files = append(files, f)
		}
	}
	l.print(l.sorted(files))
	for _, f := range l.sorted(folders) {
		l.folder(f.path, len(paths) > 1 || l.has('R'), nil)
	}
	if err := l.out.Flush(); err != nil || !l.failed {
		return err
	}
	return exitStatus(1)
}

func (l *listing) examine(f *listed) error {
	if f.followed {
		return unix.Stat(f.path, &f.st)
	}
	return unix.Lstat(f.path, &f.st)
}

func (l *listing) complain(path string, err error) {
	if inner, ok := errors.AsType[*fs.PathError](err); ok {
		err = inner.Err
	}
	l.failed = true
	l.out.Flush()
	reason := err.Error()
	fmt.Fprintf(os.Stderr, "ls: %s: %s%s\n", printable(path), strings.ToUpper(reason[:1]), reason[1:])
}

// folder lists one folder. above holds those that led to it.
func (l *listing) folder(path string, titled bool, above []fs.FileInfo) {
	dir, err := os.Open(path)
	if err != nil {
		l.complain(path, err)
		return
	}
	names, err := dir.Readdirnames(-1)
	self, _ := dir.Stat()
	dir.Close()
	if slices.ContainsFunc(above, func(other fs.FileInfo) bool { return os.SameFile(self, other) }) {
		err = unix.ELOOP
	}
	if err != nil {
		l.complain(path, err)
		return
	}
	if titled {
		if l.started {
			fmt.Fprintln(l.out)
		}
		fmt.Fprintf(l.out, "%s:\n", l.shown(path))
		l.started = true
	}
	files := l.entries(path, names)
	if l.long || l.has('s') {
		var blocks int64
		for _, f := range files {
			blocks += f.st.Blocks
		}
		fmt.Fprintln(l.out, "total", l.blocks(blocks))
	}
	l.print(files)
	for _, f := range files {
		if l.has('R') && f.kind() == unix.S_IFDIR && f.name != "." && f.name != ".." {
			l.folder(f.path, true, append(above, self))
		}
	}
}

func (l *listing) entries(dir string, names []string) (files []*listed) {
	if l.last("aA") == 'a' {
		names = append([]string{".", ".."}, names...)
	}
	// Names alone need no permission on the files, and so cause no denial.
	details := l.long || l.last("FRSipst") != 0
	for _, name := range names {
		if name[0] == '.' && l.last("aA") == 0 {
			continue
		}
		f := &listed{name: name, path: strings.TrimSuffix(dir, "/") + "/" + name, followed: l.has('L')}
		if details {
			if err := l.examine(f); err != nil {
				l.complain(f.path, err)
			}
		}
		files = append(files, f)
	}
	return l.sorted(files)
}

func (l *listing) time(f *listed) time.Time {
	switch l.last("cu") {
	case 'c':
		return time.Unix(f.st.Ctim.Unix())
	case 'u':
		return time.Unix(f.st.Atim.Unix())
	}
	return time.Unix(f.st.Mtim.Unix())
}

func (l *listing) sorted(files []*listed) []*listed {
	key := l.last("StU")
	if key == 'U' {
		return files
	}
	slices.SortFunc(files, func(a, b *listed) (order int) {
		switch key {
		case 'S':
			order = cmp.Compare(b.st.Size, a.st.Size)
		case 't':
			order = l.time(b).Compare(l.time(a))
		}
		return cmp.Or(order, strings.Compare(a.name, b.name))
	})
	if l.has('r') {
		slices.Reverse(files)
	}
	return files
}

func (l *listing) print(files []*listed) {
	l.started = l.started || len(files) > 0
	var rows [][]string
	var right []bool
	for _, f := range files {
		var row []string
		row, right = l.row(f)
		rows = append(rows, row)
	}
	switch layout := l.last("1C"); {
	case len(rows) == 0:
	case l.long:
		writeTable(l.out, rows, right)
	case layout == 'C' || layout == 0 && l.columns > 0 && !l.has('Z'):
		l.printColumns(rows)
	default:
		for _, row := range rows {
			fmt.Fprintln(l.out, strings.Join(row, " "))
		}
	}
}

func (l *listing) printColumns(entries [][]string) {
	widest := 0
	for _, e := range entries {
		widest = max(widest, utf8.RuneCountInString(strings.Join(e, " "))+2)
	}
	across := max(1, cmp.Or(l.columns, 80)/widest)
	rows := make([][]string, (len(entries)+across-1)/across)
	for i, e := range entries {
		cell := strings.Join(e, " ")
		if i+len(rows) < len(entries) {
			cell += " "
		}
		rows[i%len(rows)] = append(rows[i%len(rows)], cell)
	}
	writeTable(l.out, rows, make([]bool, across))
}

// row gives the cells in the order of Android's ls, and which align to the right.
func (l *listing) row(f *listed) (cells []string, right []bool) {
	add := func(wanted, toRight bool, text func() string) {
		switch {
		case wanted && f.st.Mode == 0:
			cells, right = append(cells, "?"), append(right, toRight)
		case wanted:
			cells, right = append(cells, text()), append(right, toRight)
		}
	}
	account := func(id uint32, name func(uint32) string) string {
		if l.has('n') {
			return fmt.Sprint(id)
		}
		return name(id)
	}
	add(l.has('i'), true, func() string { return fmt.Sprint(f.st.Ino) })
	add(l.has('s'), true, func() string { return l.blocks(f.st.Blocks) })
	add(l.long, false, func() string { return modeString(f.st.Mode) })
	add(l.long, true, func() string { return fmt.Sprint(f.st.Nlink) })
	add(l.long && !l.has('g'), false, func() string { return account(f.st.Uid, accounts().UserName) })
	add(l.long && !l.has('o'), false, func() string { return account(f.st.Gid, accounts().GroupName) })
	if l.has('Z') {
		cells, right = append(cells, labelOf(f)), append(right, false)
	}
	add(l.long, true, func() string { return l.size(f) })
	add(l.long, false, func() string { return l.time(f).Format("2006-01-02 15:04") })
	return append(cells, l.title(f)), append(right, false)
}

func labelOf(f *listed) string {
	read := selinux.FileLabel
	if f.followed {
		read = selinux.TargetLabel
	}
	label, _ := read(f.path) // a question mark stands for one that cannot be read
	return printable(cmp.Or(label, "?"))
}

func (l *listing) shown(name string) string {
	if l.columns > 0 {
		return printable(name)
	}
	return name
}

func (l *listing) title(f *listed) string {
	name := l.shown(f.name)
	switch kind := f.kind(); {
	case kind == unix.S_IFLNK && l.long:
		target, _ := os.Readlink(f.path) // as for a label
		return name + " -> " + l.shown(cmp.Or(target, "?"))
	case kind == unix.S_IFDIR && l.last("Fp") != 0:
		return name + "/"
	case !l.has('F'):
		return name
	case kind == unix.S_IFREG && f.st.Mode&0o111 != 0:
		return name + "*"
	default:
		return name + map[uint32]string{unix.S_IFLNK: "@", unix.S_IFIFO: "|", unix.S_IFSOCK: "="}[kind]
	}
}

func (l *listing) size(f *listed) string {
	switch {
	case f.kind() == unix.S_IFCHR || f.kind() == unix.S_IFBLK:
		return fmt.Sprintf("%d, %3d", unix.Major(f.st.Rdev), unix.Minor(f.st.Rdev))
	case l.has('h'):
		return humanSize(f.st.Size)
	}
	return strconv.FormatInt(f.st.Size, 10)
}

func (l *listing) blocks(sectors int64) string {
	if l.has('h') {
		return humanSize(sectors * 512)
	}
	return strconv.FormatInt((sectors+1)/2, 10)
}

func humanSize(bytes int64) string {
	size, unit := float64(bytes), -1
	for ; size >= 1024; size /= 1024 {
		unit++
	}
	switch {
	case unit < 0:
		return fmt.Sprint(bytes)
	case size < 9.95:
		return fmt.Sprintf("%.1f%c", size, "KMGTPE"[unit])
	}
	return fmt.Sprintf("%.0f%c", size, "KMGTPE"[unit])
}

func modeString(mode uint32) string {
	text := []byte("?rwxrwxrwx")
	text[0] = "?pc?d?b?-?l?s???"[mode>>12&15]
	for i := range 9 {
		if mode&(0o400>>i) == 0 {
			text[1+i] = '-'
		}
	}
	for i, letters := range []string{"sS", "sS", "tT"} {
		if x := &text[3+3*i]; mode&(unix.S_ISUID>>i) != 0 {
			*x = letters[strings.IndexByte("x-", *x)]
		}
	}
	return string(text)
}
