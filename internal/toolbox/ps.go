package toolbox

import (
	"bufio"
	"cmp"
	"fmt"
	"maps"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/linux/timeline"
)

// ticks is the unit of times in /proc, on every architecture that we run on.
const ticks = 100

// A task is a process or a thread, as /proc shows it.
type task struct {
	dir      string
	pid      string
	comm     string
	stat     []string // from the third field on
	uid, gid uint32
}

func readTask(dir, pid string) (*task, bool) {
	t := &task{dir: dir, pid: pid}
	// The name may hold anything, parentheses too.
	stat := t.file("stat")
	open, end := strings.IndexByte(stat, '('), strings.LastIndexByte(stat, ')')
	var st unix.Stat_t
	if open < 0 || end < open || unix.Stat(dir, &st) != nil {
		return nil, false
	}
	t.comm, t.stat, t.uid, t.gid = stat[open+1:end], strings.Fields(stat[end+1:]), st.Uid, st.Gid
	return t, len(t.stat) >= 41-2
}

// file is empty if the task has gone, or is not ours to look at.
func (t *task) file(name string) string {
	data, _ := os.ReadFile(t.dir + "/" + name)
	return strings.TrimRight(string(data), "\x00\n")
}

// number returns a field of stat, counted as in proc(5).
func (t *task) number(field int) int64 {
	n, _ := strconv.ParseInt(t.stat[field-3], 10, 64)
	return n
}

func (t *task) commandLine(trim, arguments bool) string {
	args := strings.Split(t.file("cmdline"), "\x00")
	switch {
	case args[0] == "":
		return "[" + t.comm + "]"
	case trim && args[0][0] == '/':
		args[0] = path.Base(args[0])
	}
	if !arguments {
		return args[0]
	}
	return strings.Join(args, " ")
}

func (t *task) cpu() int64 { return (t.number(14) + t.number(15)) / ticks }

func (t *task) age() int64 { return max(0, int64(timeline.Now()/time.Second)-t.number(22)/ticks) }

func (t *task) terminal() string {
	device := uint64(t.number(7))
	switch major := unix.Major(device); {
	case device == 0:
		return "?"
	case major == 136:
		return fmt.Sprint("pts/", unix.Minor(device))
	}
	number := fmt.Sprintf("%d:%d", unix.Major(device), unix.Minor(device))
	link, _ := os.Readlink("/sys/dev/char/" + number)
	return path.Base(cmp.Or(link, number))
}

func clock(seconds int64) string {
	return fmt.Sprintf("%02d:%02d:%02d", seconds/3600, seconds/60%60, seconds%60)
}

// A psField is a column. Android's ps gives the names and their meanings.
type psField struct {
	right bool
	text  func(*task) string
}

func psFields(numeric bool) map[string]psField {
	text := func(f func(*task) string) psField { return psField{false, f} }
	count := func(f func(*task) int64) psField {
		return psField{true, func(t *task) string { return strconv.FormatInt(f(t), 10) }}
	}
	stat := func(field int) psField { return count(func(t *task) int64 { return t.number(field) }) }
	page := int64(os.Getpagesize())
	fields := map[string]psField{
		"PPID": stat(4), "PGID": stat(5), "SID": stat(6), "NI": stat(19), "TCNT": stat(20),
		"ADDR": stat(30), "PSR": stat(39), "RTPRIO": stat(40), "SCH": stat(41),

		"PID":     {true, func(t *task) string { return t.pid }},
		"TID":     {true, func(t *task) string { return path.Base(t.dir) }},
		"UID":     count(func(t *task) int64 { return int64(t.uid) }),
		"GID":     count(func(t *task) int64 { return int64(t.gid) }),
		"F":       count(func(t *task) int64 { return t.number(9) >> 6 & 5 }),
		"PRI":     count(func(t *task) int64 { return 39 - t.number(18) }),
		"VSZ":     count(func(t *task) int64 { return t.number(23) >> 10 }),
		"SZ":      count(func(t *task) int64 { return t.number(23) / page }),
		"RSS":     count(func(t *task) int64 { return t.number(24) * page >> 10 }),
		"C":       count(func(t *task) int64 { return 100 * t.cpu() / max(1, t.age()) }),
		"ELAPSED": count((*task).age),
		"USER":    text(func(t *task) string { return accounts().UserName(t.uid) }),
		"GROUP":   text(func(t *task) string { return accounts().GroupName(t.gid) }),
		"LABEL":   text(func(t *task) string { return cmp.Or(t.file("attr/current"), "-") }),
		"WCHAN":   text(func(t *task) string { return cmp.Or(t.file("wchan"), "0") }),
		"S":       text(func(t *task) string { return t.stat[0] }),
		"CMD":     text(func(t *task) string { return t.comm }),
		"NAME":    text(func(t *task) string { return t.commandLine(true, false) }),
		"ARGS":    text(func(t *task) string { return t.commandLine(true, true) }),
		"CMDLINE": text(func(t *task) string { return t.commandLine(false, true) }),
		"TTY":     text((*task).terminal),
		"TIME":    text(func(t *task) string { return clock(t.cpu()) }),
		"ETIME":   text(func(t *task) string { return clock(t.age()) }),
		"STIME":   text(func(t *task) string { return time.Unix(time.Now().Unix()-t.age(), 0).Format(time.TimeOnly) }),
	}
	fields["COMM"], fields["STAT"] = fields["CMD"], fields["S"]
	if numeric {
		fields["USER"], fields["GROUP"] = fields["UID"], fields["GID"]
	}
	return fields
}

func psColumns(opts options) []string {
	columns := opts.list('o')
	if len(columns) == 0 {
		layout := "USER PID PPID VSZ RSS WCHAN ADDR S NAME"
		switch {
		case opts.has('f'):
			layout = "USER=UID PID PPID C STIME TTY TIME ARGS=CMD"
		case opts.has('l'):
			layout = "F S UID PID PPID C PRI NI ADDR SZ WCHAN TTY TIME CMD"
		case opts.has('T'):
			layout = "USER PID TID PPID VSZ RSS WCHAN ADDR S CMD"
		}
		columns = strings.Fields(layout)
	}
	columns = slices.Insert(columns, len(columns)-1, opts.list('O')...)
	if opts.has('Z') {
		columns = slices.Insert(columns, 0, "LABEL")
	}
	return columns
}

func numberedEntries(dir string) []string {
	entries, _ := os.ReadDir(dir) // a process may end at any time
	var names []string
	for _, e := range entries {
		if c := e.Name()[0]; '0' <= c && c <= '9' {
			names = append(names, e.Name())
		}
	}
	slices.SortFunc(names, func(a, b string) int { return cmp.Or(len(a)-len(b), strings.Compare(a, b)) })
	return names
}

func chooseTasks(opts options, pids []string) (tasks []*task, err error) {
	var users []uint32
	for _, name := range opts.list('u') {
		uid, err := accounts().User(name)
		if err != nil {
			return nil, err
		}
		users = append(users, uid)
	}
	parents := opts.list('P')
	all := len(pids)+len(users)+len(parents) == 0
	for _, pid := range numberedEntries("/proc") {
		chosen := all || slices.Contains(pids, pid)
		if !chosen && len(users)+len(parents) == 0 {
			continue
		}
		t, ok := readTask("/proc/"+pid, pid)
		switch {
		case !ok || !chosen && !slices.Contains(users, t.uid) && !slices.Contains(parents, t.stat[1]):
		case !opts.has('T'):
			tasks = append(tasks, t)
		default:
			for _, tid := range numberedEntries(t.dir + "/task") {
				if thread, ok := readTask(t.dir+"/task/"+tid, pid); ok {
					tasks = append(tasks, thread)
				}
			}
		}
	}
	return tasks, nil
}

func ps(args []string) error {
	if len(args) > 0 && slices.Contains([]string{"aux", "ax", "auxZ", "axZ"}, args[0]) {
		args[0] = "-f" + strings.TrimLeft(args[0], "aux")
	}
	opts, pids, err := getopt(args, "AaeflnTwZo:O:p:P:u:")
	if err != nil {
		return err
	}
	pids = append(pids, opts.list('p')...)
	for _, pid := range pids {
		if _, err := strconv.Atoi(pid); err != nil {
			return fmt.Errorf("%w: %q is not a process id", ErrUsage, pid)
		}
	}
	tasks, err := chooseTasks(opts, pids)
	if err != nil {
		return err
	}
	fields := psFields(opts.has('n'))
	rows := make([][]string, 1+len(tasks))
	var right []bool
	for _, column := range psColumns(opts) {
		name, title, titled := strings.Cut(column, "=")
		name, _, _ = strings.Cut(strings.ToUpper(name), ":") // columns are as wide as they need
		field, ok := fields[name]
		if !ok {
			return fmt.Errorf("no field %s; there are %s", name, strings.Join(slices.Sorted(maps.Keys(fields)), " "))
		}
		if !titled {
			title = name
		}
		rows[0], right = append(rows[0], title), append(right, field.right)
		for i, t := range tasks {
			rows[1+i] = append(rows[1+i], printable(field.text(t)))
		}
	}
	if strings.Join(rows[0], "") == "" {
		rows = rows[1:]
	}
	out := bufio.NewWriter(os.Stdout)
	writeTable(out, rows, right)
	if err := out.Flush(); err != nil || len(tasks) > 0 {
		return err
	}
	return exitStatus(1)
}
