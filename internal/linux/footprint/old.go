package footprint

import "time"

// The former names, until their callers have moved.

const Variable = Env

func Boot()                        { PaceGC() }
func Rest()                        { Trim() }
func RestSoon()                    { TrimSoon() }
func NoHugePages()                 {}
func CalmTimers()                  {}
func CalmMonitor(int)              { SlowSysmon() }
func MonitorSlack() time.Duration  { return SysmonSlack() }
func WithUsualTimers(fork func())  { WithSlack(DefaultSlack, fork) }
func WithMonitorSlack(exec func()) { WithSlack(SysmonSlack(), exec) }

//go:uintptrescapes
func Wait(trap, a1, a2, a3, a4 uintptr) (int, error) { return BlockingSyscall(trap, a1, a2, a3, a4) }
