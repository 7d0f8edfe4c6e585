package image

import (
	"context"
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"

	"github.com/seinit/seinit/internal/format/ids"
	"github.com/seinit/seinit/internal/host/image/debian"
	"github.com/seinit/seinit/internal/host/image/fstree"
	"github.com/seinit/seinit/pkg/source"
)

const etcDir = "/system/etc"

// addEtc writes the files of /etc, and the properties, that depend on the settings
// and on the rest of the image. One that an overlay has brought is left as it is.
func (b *builder) addEtc(context.Context) error {
	date, err := buildDate(b.packages)
	if err != nil {
		return err
	}
	version := b.ImageVersion()
	variant := "debug"
	if b.Release {
		variant = "release"
	}
	for name, text := range map[string]string{
		"passwd":      accounts(b.Root, "passwd", "%[1]s:x:%[2]d:%[2]d::/:/system/bin/sh"),
		"group":       accounts(b.Root, "group", "%s:x:%d:"),
		"clock_floor": fmt.Sprintln(date),
		"os-release": fmt.Sprintf("NAME=seinit\nID=seinit\nPRETTY_NAME=\"seinit image %[1]d\"\nVERSION_ID=%[1]d\nIMAGE_ID=%[2]s\nIMAGE_VERSION=%[1]d\nVARIANT_ID=%[3]s\n",
			version, strings.ToLower(b.board.Hardware), variant),
	} {
		if name = etcDir + "/" + name; b.Root[name] == nil {
			b.Root[name] = fstree.File(0o644, []byte(text))
		}
	}
	settings, err := b.Apply(b.Root)
	if err != nil {
		return err
	}
	return addProperties(b.Root, append([]string{fmt.Sprint("ro.build.version.incremental=", version), fmt.Sprint("ro.build.date.utc=", date)}, settings...), buildType(b.Release))
}

func buildType(release bool) string {
	if release {
		return "ro.build.type=user\nro.debuggable=0\n"
	}
	return "ro.build.type=userdebug\nro.debuggable=1\n"
}

// buildDate returns the image's date in seconds since 1970. It never reads the
// host's clock, which would make two builds differ.
func buildDate(packages *debian.Set) (int64, error) {
	if text := os.Getenv("SOURCE_DATE_EPOCH"); text != "" {
		date, err := strconv.ParseUint(text, 10, 33)
		if err != nil {
			return 0, fmt.Errorf("SOURCE_DATE_EPOCH=%q: want a number of seconds since 1970, such as `date +%%s` prints", text)
		}
		return int64(date), nil
	}
	date, err := packages.Date()
	return date.Unix(), err
}

// accounts lists Android's fixed ids in the given format, and then the entries
// of the other partitions' files. glibc and Go know no other place for either.
func accounts(root fstree.Tree, file, format string) string {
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
		own, _ := root.Text(partition + "/etc/" + file)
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

// addProperties adds to /system/build.prop the defaults that it does not set, and then
// the last word, so that an overlay may replace that file and --release still decides.
func addProperties(root fstree.Tree, defaults []string, last string) error {
	const file = "/system/build.prop"
	if n := root[file]; n == nil || n.Type() != syscall.S_IFREG {
		return fmt.Errorf("%s must be a file", root.Origin(file))
	}
	text, err := root.Text(file)
	set := map[string]bool{}
	for _, line := range source.Lines(file, text) {
		name, _, _ := strings.Cut(line, "=")
		set[strings.TrimSpace(name)] = true
	}
	for _, p := range defaults {
		if name, _, _ := strings.Cut(p, "="); !set[name] {
			text += p + "\n"
		}
	}
	root[file] = root[file].With([]byte(text + last))
	return err
}
