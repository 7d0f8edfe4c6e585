package health

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"
)

// A Function is something that a device may have working. An update must not break it.
type Function string

// The functions. Their names are stored, and are words of ro.config.trial_ignore.
const (
	Data    Function = "data"
	Gateway Function = "gateway" // a default route of IPv4
	IPv4    Function = "ipv4"
	IPv6    Function = "ipv6" // counted only where there is no IPv4
	ADB     Function = "adbd"
	ADBPort Function = "adb-tcp"
)

func (f Function) isNetwork() bool { return f == Gateway || f == IPv4 || f == IPv6 }

// awaited says what a trial waits for while f does not work.
func (f Function) awaited() string {
	return map[Function]string{
		Data: "/data to be mounted and writable", Gateway: "the network's default route", IPv4: "the network's IPv4 address",
		IPv6: "the network's IPv6 address", ADB: "adbd to run", ADBPort: "adbd to listen",
	}[f]
}

// A Baseline is how the system was doing when an update was installed. The trial asks no more of the update.
type Baseline struct {
	Working []Function
	// Deaths has, by service, how often it had died in that boot, or broken.
	Deaths map[string]int
}

const (
	// broken stands for the deaths of a service that was still dying.
	broken = -1
	// recent is how long after its last death a service that has died before counts as still dying.
	recent = 2 * time.Minute

	baselineFormat = "seinit-baseline 1"
)

// Baseline returns the stored form of how the system is doing now, less the functions that the
// update is meant to drop. A few hundred bytes of it are enough: what matters most comes first.
func (j *Judge) Baseline(dropped ...Function) string {
	words := []string{baselineFormat}
	working, _ := j.Functions()
	for _, f := range working {
		if !slices.Contains(dropped, f) && (f != IPv6 || !slices.Contains(working, IPv4)) {
			words = append(words, string(f))
		}
	}
	var healed []string
	for _, f := range j.Failures() {
		if f.Down || f.Deaths > 1 && f.Ago < recent {
			words = append(words, fmt.Sprintf("%s=%d", f.Name, broken))
		} else {
			healed = append(healed, fmt.Sprintf("%s=%d", f.Name, f.Deaths))
		}
	}
	return strings.Join(append(words, healed...), " ")
}

// parseBaseline takes a system that has left none to have had its /data, and no service that died.
func parseBaseline(text string) Baseline {
	words, ok := strings.CutPrefix(text, baselineFormat)
	if !ok {
		return Baseline{Working: []Function{Data}}
	}
	b := Baseline{Deaths: map[string]int{}}
	for word := range strings.FieldsSeq(words) {
		if name, deaths, isService := strings.Cut(word, "="); isService {
			b.Deaths[name], _ = strconv.Atoi(deaths) // the last word may be cut short
		} else if Function(word).awaited() != "" {
			b.Working = append(b.Working, Function(word))
		}
	}
	return b
}
