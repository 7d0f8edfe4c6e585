package benchmeter

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"
)

// settleTime lets the end of the boot pass, which is not idleness.
const settleTime = time.Second

// measureRest measures the system while it has nothing to do.
func measureRest(r results, idle time.Duration) error {
	time.Sleep(settleTime)
	inits, ueventds, vendors := inDomain("init"), inDomain("ueventd"), inDomain("vendor_init")
	if len(inits) != 1 || len(ueventds) != 1 {
		return fmt.Errorf("want one process each in the domains init and ueventd, and there are %d and %d", len(inits), len(ueventds))
	}
	watched := map[Measure][]string{InitIdle: append(inits, vendors...), UeventdIdle: ueventds}
	before := map[Measure]time.Duration{}
	for m, processes := range watched {
		var err error
		if before[m], err = processorTime(processes); err != nil {
			return err
		}
	}
	time.Sleep(idle)
	for m, processes := range watched {
		after, err := processorTime(processes)
		if err != nil {
			return err
		}
		r.putTime(m, after-before[m])
	}
	return measureMemory(r, func(m Measure) Measure { return m })
}

// measureMemory walks the page tables. The counters in /proc/PID/status lag for a process with threads.
func measureMemory(r results, when func(Measure) Measure) error {
	for m, domain := range map[Measure]string{InitMemory: "init", UeventdMemory: "ueventd", VendorMemory: "vendor_init"} {
		for key, m := range map[string]Measure{"Rss": m, "Anonymous": m.Anonymous()} {
			size, err := resident(inDomain(domain), key)
			if err != nil {
				return err
			}
			r.put(when(m), size)
		}
	}
	return nil
}

// inDomain returns the /proc folders of the processes in a domain.
func inDomain(domain string) (dirs []string) {
	all, _ := filepath.Glob("/proc/[0-9]*")
	for _, dir := range all {
		if context, _ := os.ReadFile(dir + "/attr/current"); strings.HasPrefix(string(context), "u:r:"+domain+":") {
			dirs = append(dirs, dir)
		}
	}
	return dirs
}

// processorTime asks the scheduler, which counts nanoseconds. The times in
// /proc/PID/stat count ticks, and miss a process that wakes briefly.
func processorTime(processes []string) (total time.Duration, err error) {
	for _, dir := range processes {
		threads, _ := filepath.Glob(dir + "/task/*/schedstat")
		if threads == nil {
			return 0, fmt.Errorf("%s has no schedstat: the kernel needs CONFIG_SCHED_INFO", dir)
		}
		for _, file := range threads {
			var ns int64
			if err := scanFile(file, "", &ns); err != nil {
				return 0, err
			}
			total += time.Duration(ns)
		}
	}
	return total, nil
}

func resident(processes []string, key string) (kib float64, err error) {
	for _, dir := range processes {
		var size int64
		if err := scanFile(dir+"/smaps_rollup", "\n"+key+":", &size); err != nil {
			return 0, err
		}
		kib += float64(size)
	}
	return kib, nil
}

// scanFile reads the number that follows a key.
func scanFile(file, key string, number *int64) error {
	text, err := os.ReadFile(file)
	if err != nil {
		return err
	}
	_, rest, _ := strings.Cut(string(text), key)
	if _, err := fmt.Sscan(rest, number); err != nil {
		return fmt.Errorf("%s: no number after %q: %w", file, key, err)
	}
	return nil
}
