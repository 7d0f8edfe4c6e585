// Package test holds the tests of the whole system, which boot it in QEMU, and their scripts.
package test
