package toolbox

import (
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"regexp"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/seinit/seinit/internal/format/logwire"
	"github.com/seinit/seinit/internal/linux/logclient"
)

// logdTimeout is how long a command waits for a logd that says nothing.
const logdTimeout = 30 * time.Second

// logcatLong gives the letters of Android's long options. P is only --pid's.
var logcatLong = map[string]string{
	"buffer": "b", "buffer-size": "g", "clear": "c", "dividers": "D", "format": "v", "grep": "e", "head": "m",
	"last": "L", "max-count": "m", "pid": "P", "regex": "e", "tail": "t",
}

// A logView is what logcat's command line asks for.
type logView struct {
	request  logwire.Request
	filter   logwire.Filter
	style    logwire.Style
	match    *regexp.Regexp
	left     int // entries until the end
	dividers bool

	begun logwire.Buffers
	last  logwire.Buffer
	text  []byte
}

func logcat(args []string) error {
	v, opts, err := parseLogcat(args, os.Getenv, time.Now())
	if err != nil {
		return fmt.Errorf("%w: %w", ErrUsage, err)
	}
	if opts.has('c') || opts.has('g') {
		return controlBuffers(v.request.Buffers, opts)
	}
	var up unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &up) // every kernel has that clock
	v.style.Boot, v.style.UserName = time.Now().Add(-time.Duration(up.Nano())), accounts().UserName
	var failed error
	err = logclient.Read("", v.request, logdTimeout, func(e *logwire.Entry) bool {
		failed = v.show(os.Stdout, e.Text())
		return failed == nil && v.left > 0
	})
	return errors.Join(err, failed)
}

func parseLogcat(args []string, getenv func(string) string, now time.Time) (*logView, options, error) {
	opts, rules, err := getoptLong(args, "b:cdDe:gLm:P:st:T:v:", logcatLong)
	if err != nil {
		return nil, nil, errors.New(strings.TrimPrefix(err.Error(), ErrUsage.Error()+": "))
	}
	v := &logView{left: math.MaxInt, dividers: opts.has('D')}
	v.request.Follow, v.request.LastBoot = opts.last("dtL") == 0, opts.has('L')
	if opts.has('L') && opts.last("cg") != 0 {
		return nil, nil, errors.New("-L only reads, so it excludes -c and -g")
	}
	if !opts.has('v') {
		opts = append(opts, option{'v', getenv("ANDROID_PRINTF_LOG")})
	}
	for _, o := range opts {
		if err := v.apply(o, now); err != nil {
			return nil, nil, err
		}
	}
	if v.request.Buffers == 0 {
		v.request.Buffers = logwire.DefaultBuffers
	}
	if len(rules) == 0 {
		// Some versions of adb quote it once too often.
		rules = []string{strings.Trim(getenv("ANDROID_LOG_TAGS"), "'")}
	}
	return v, opts, v.filter.Add(strings.Join(rules, " "))
}

func (v *logView) apply(o option, now time.Time) (err error) {
	count := func() int {
		n, bad := strconv.ParseUint(o.value, 10, 31)
		if bad != nil || n == 0 {
			err = fmt.Errorf("%q is not a number above 0", o.value)
		}
		return int(n)
	}
	switch o.letter {
	case 's':
		err = v.filter.Add("*:S")
	case 'v':
		err = v.style.Set(o.value)
	case 'e':
		v.match, err = regexp.Compile(o.value)
	case 'm':
		v.left = count()
	case 'P':
		v.request.PID = uint32(count())
	case 't', 'T':
		if o.value != "" && strings.Trim(o.value, "0") == "" {
			v.request.Tail = 1 // as on Android
		} else if strings.Trim(o.value, "0123456789") == "" {
			v.request.Tail = count()
		} else {
			v.request.Since, err = parseLogTime(o.value, now)
		}
	case 'b':
		for _, name := range (options{o}).list('b') {
			set := map[string]logwire.Buffers{"all": logwire.AllBuffers, "default": logwire.DefaultBuffers}[name]
			if b, ok := logwire.ParseBuffer(name); ok {
				set = 1 << b
			} else if set == 0 {
				return fmt.Errorf("no buffer %q", name)
			}
			v.request.Buffers |= set
		}
	}
	return err
}

// parseLogTime reads a time as one of the formats shows it.
func parseLogTime(text string, now time.Time) (nanoseconds int64, err error) {
	text = strings.TrimSpace(text)
	for _, dated := range []string{text, fmt.Sprint(now.Year(), "-", text)} {
		if t, err := time.ParseInLocation(time.DateTime, dated, now.Location()); err == nil && t.Unix() >= 0 && t.Unix() <= math.MaxUint32 {
			return t.UnixNano(), nil
		}
	}
	if d, err := time.ParseDuration(text + "s"); err == nil && strings.Trim(text, "0123456789") == "." && d.Seconds() <= math.MaxUint32 {
		return int64(d), nil
	}
	return 0, fmt.Errorf("%q is neither a count nor a time such as '01-31 23:59:59.000', '2030-01-31 23:59:59.000' or 1896134399.000", text)
}

func (v *logView) show(w io.Writer, e logwire.Entry) error {
	v.text = v.text[:0]
	switch {
	case !v.filter.Shows(&e), v.match != nil && !v.match.Match(e.Message):
		return nil
	case v.request.Buffers == 1<<e.Buffer:
	case !v.begun.Has(e.Buffer):
		v.text = fmt.Appendf(v.text, "--------- beginning of %s\n", e.Buffer)
	case v.dividers && e.Buffer != v.last:
		v.text = fmt.Appendf(v.text, "--------- switch to %s\n", e.Buffer)
	}
	v.begun, v.last, v.left = v.begun|1<<e.Buffer, e.Buffer, v.left-1
	v.text = v.style.Append(v.text, &e)
	_, err := w.Write(v.text)
	return err
}

func controlBuffers(buffers logwire.Buffers, opts options) error {
	for b := range logwire.Kernel + 1 {
		if !buffers.Has(b) {
			continue
		}
		if opts.has('c') {
			if answer, err := logclient.Control("", "clear", b, logdTimeout); err != nil {
				return err
			} else if answer != "success" {
				return fmt.Errorf("cannot clear the %s buffer: %s", b, answer)
			}
		}
		if opts.has('g') {
			var kib [2]int
			for i, command := range []string{"getLogSize", "getLogSizeUsed"} {
				answer, err := logclient.Control("", command, b, logdTimeout)
				if err == nil {
					kib[i], err = strconv.Atoi(answer)
				}
				if err != nil {
					return err
				}
			}
			fmt.Printf("%s: ring buffer is %d KiB (%d KiB consumed), max entry is %d B, max payload is %d B\n",
				b, kib[0]>>10, kib[1]>>10, logwire.MaxPacket, logwire.MaxMessage)
		}
	}
	return nil
}
