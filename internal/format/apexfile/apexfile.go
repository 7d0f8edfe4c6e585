// Package apexfile reads what describes an APEX, a package of Android's system
// that is mounted under /apex: its manifest, the list of those that are active,
// and the versions of its rc files.
package apexfile

import (
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"path"
	"slices"
	"strconv"
	"strings"
)

// ManifestFile is the manifest's name in an APEX.
const ManifestFile = "apex_manifest.pb"

// A Manifest names an APEX.
type Manifest struct {
	Name, VersionName string
	Version           int64
}

// The keys of the manifest's fields: the number, and then three bits for the encoding.
const (
	nameKey        = 1<<3 | counted
	versionKey     = 2<<3 | varint
	versionNameKey = 5<<3 | counted

	varint, fixed64, counted, fixed32 = 0, 1, 2, 5
)

var errDamaged = errors.New("it is no APEX manifest, or is cut short")

// ParseManifest reads the protocol buffer, and passes over the fields that init does not need.
func ParseManifest(data []byte) (m Manifest, err error) {
	for len(data) > 0 {
		key, n := binary.Uvarint(data)
		if n <= 0 {
			return m, errDamaged
		}
		data = data[n:]
		var number, size uint64
		switch key & 7 {
		case varint, counted:
			if number, n = binary.Uvarint(data); n <= 0 {
				return m, errDamaged
			}
			if data = data[n:]; key&7 == counted {
				size = number
			}
		case fixed32:
			size = 4
		case fixed64:
			size = 8
		default:
			return m, errDamaged
		}
		if size > uint64(len(data)) {
			return m, errDamaged
		}
		switch key {
		case nameKey:
			m.Name = string(data[:size])
		case versionKey:
			m.Version = int64(number)
		case versionNameKey:
			m.VersionName = string(data[:size])
		}
		data = data[size:]
	}
	return m, CheckName(m.Name)
}

// CheckName refuses what cannot be a folder of /apex.
func CheckName(name string) error {
	if name == "" || name[0] == '.' || len(name) > 255 || strings.ContainsFunc(name, func(r rune) bool { return r <= ' ' || r > '~' || r == '/' || r == '@' }) {
		return fmt.Errorf("%.80q is not the name of an APEX", name)
	}
	return nil
}

// An Active APEX is mounted from a folder or a file.
type Active struct {
	Manifest
	Path string
}

// FormatList returns the text of /apex/apex-info-list.xml.
func FormatList(list []Active) string {
	escape := strings.NewReplacer("&", "&amp;", "<", "&lt;", `"`, "&quot;").Replace
	text := "<?xml version=\"1.0\" encoding=\"utf-8\"?>\n<apex-info-list>\n"
	for _, a := range list {
		text += fmt.Sprintf(`    <apex-info moduleName="%s" modulePath="%s" preinstalledModulePath="%[2]s" versionCode="%d" versionName="%s"`+
			` isFactory="true" isActive="true" lastUpdateMillis="0"/>`+"\n", escape(a.Name), escape(a.Path), a.Version, escape(a.VersionName))
	}
	return text + "</apex-info-list>\n"
}

// Origin returns where that list says that an APEX was first installed, or "".
func Origin(list, name string) string {
	for element := range strings.SplitSeq(list, "<apex-info ") {
		if strings.Contains(element, `moduleName="`+name+`"`) {
			_, rest, _ := strings.Cut(element, `preinstalledModulePath="`)
			origin, _, _ := strings.Cut(rest, `"`)
			return origin
		}
	}
	return ""
}

// ChooseRC returns, in order, the rc files to read among those of a folder. Of
// init.rc, init.32rc and init.35rc it takes the highest that is not above level.
func ChooseRC(files []string, level int) []string {
	chosen, versions := map[string]string{}, map[string]int{}
	for _, file := range files {
		digits, isRC := strings.CutSuffix(path.Ext(file), "rc")
		version, err := strconv.ParseUint("0"+strings.TrimPrefix(digits, "."), 10, 31)
		stem := strings.TrimSuffix(file, path.Ext(file))
		if isRC && err == nil && int(version) <= level && (chosen[stem] == "" || versions[stem] < int(version)) {
			chosen[stem], versions[stem] = file, int(version)
		}
	}
	var list []string
	for _, stem := range slices.Sorted(maps.Keys(chosen)) {
		list = append(list, chosen[stem])
	}
	return list
}
