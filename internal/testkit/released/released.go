// Package released holds what release 000c552 offered and wrote, in testdata, and the
// tests that today's code still takes it. The samples never change: a later release adds its own.
package released
