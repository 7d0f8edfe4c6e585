package image

import (
	"context"
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"

	"github.com/seinit/seinit/internal/format/ids"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/pkg/source"
)

const etcDir = "/system/etc"

// addEtc writes the files of /etc that depend on the rest of the image. One
// that an overlay has brought is left as it is.
func (b *builder) addEtc(context.Context) error {
	date, err := b.buildDate()
	if err != nil {
		return err
	}
	version := b.ImageVersion()
	variant := "debug"
	if b.Release {
		variant = "release"
	}
	for name, text := range map[string]string{
		"passwd":      b.accounts("passwd", "%[1]s:x:%[2]d:%[2]d::/:/system/bin/sh"),
		"group":       b.accounts("group", "%s:x:%d:"),
		"clock_floor": fmt.Sprintln(date),
		"os-release": fmt.Sprintf("NAME=seinit\nID=seinit\nPRETTY_NAME=\"seinit image %[1]d\"\nVERSION_ID=%[1]d\nIMAGE_ID=%[2]s\nIMAGE_VERSION=%[1]d\nVARIANT_ID=%[3]s\n",
			version, strings.ToLower(b.board.Hardware), variant),
	} {
		if name = etcDir + "/" + name; b.root[name] == nil {
			b.root[name] = fstree.File(0o644, []byte(text))
		}
	}
	if err := b.defaultProperty("ro.build.version.incremental", fmt.Sprint(version)); err != nil {
		return err
	}
	return b.defaultProperty("ro.build.date.utc", fmt.Sprint(date))
}

// buildDate returns the image's date in seconds since 1970. It never reads the
// host's clock, which would make two builds differ.
func (b *builder) buildDate() (int64, error) {
	if text := os.Getenv("SOURCE_DATE_EPOCH"); text != "" {
		date, err := strconv.ParseUint(text, 10, 33)
		if err != nil {
			return 0, fmt.Errorf("SOURCE_DATE_EPOCH=%q: want a number of seconds since 1970, such as `date +%%s` prints", text)
		}
		return int64(date), nil
	}
	date, err := b.packages.Date()
	return date.Unix(), err
}

// accounts lists Android's fixed ids in the given format, and then the entries
// of the other partitions' files. glibc and Go know no other place for either.
func (b *builder) accounts(file, format string) string {
	var text strings.Builder
	var table ids.Table
	listed := map[string]bool{}
	for id := range uint32(ids.FirstApp) {
		if name := table.UserName(id); name != fmt.Sprint(id) && !strings.HasPrefix(name, "oem_") {
			listed[name] = true
			fmt.Fprintf(&text, format+"\n", name, id)
		}
	}
	for _, partition := range []string{"/vendor", "/odm", "/product", "/system_ext"} {
		// A fault in these files is for seinit check to report, at its own place.
		own, _ := b.text(partition + "/etc/" + file)
		for _, line := range source.Lines(file, own) {
			fields := strings.Split(line, ":")
			if len(fields) != strings.Count(format, ":")+1 || listed[fields[0]] || source.Stray(line) != nil {
				continue
			}
			if _, err := strconv.ParseUint(fields[2], 10, 31); err == nil {
				listed[fields[0]] = true
				text.WriteString(line + "\n")
			}
		}
	}
	return text.String()
}

// text returns the decoded text of one of the image's files, or "" if there is none.
func (b *builder) text(name string) (string, error) {
	name, err := b.root.Resolve(name)
	n := b.root[name]
	if err != nil || n == nil || n.Type() != syscall.S_IFREG {
		return "", err
	}
	data, err := n.Bytes()
	if err != nil {
		return "", err
	}
	return source.Decode(n.Origin, data)
}

// defaultProperty adds a line to /system/build.prop, unless that file sets the name.
func (b *builder) defaultProperty(name, value string) error {
	const file = "/system/build.prop"
	text, err := b.text(file)
	old := b.root[file]
	if err != nil || old == nil || old.Type() != syscall.S_IFREG {
		return err // stampBuildType insists on a file
	}
	for _, line := range source.Lines(file, text) {
		if key, _, _ := strings.Cut(line, "="); strings.TrimSpace(key) == name {
			return nil
		}
	}
	n := fstree.File(old.Mode&0o7777, []byte(text+name+"="+value+"\n"))
	n.UID, n.GID, n.Origin = old.UID, old.GID, old.Origin
	b.root[file] = n
	return nil
}
