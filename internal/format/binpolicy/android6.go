package binpolicy

import "encoding/binary"

// Android 6 shipped ioctl rules before Linux had settled on them, under the same
// version number. Its rules lack the byte that gives their form: one for whole
// drivers has a kind of its own instead, driversShift bits higher.
const (
	versionIoctls = 30
	driversShift  = 4
)

func standardKind(old uint16) (kind uint16, form uint8) {
	if old&kindAnyX != 0 {
		return old, ofFunctions
	}
	return old >> driversShift, ofDrivers
}

// parseEitherForm tries both, as nothing in a file says which it has. If neither
// fits, the fault is that of the one which came further.
func parseEitherForm(data []byte) (*parser, error) {
	p, err := parse(data, false)
	if err == nil || p == nil || p.Version != versionIoctls {
		return p, err
	}
	if old, oldErr := parse(data, true); oldErr == nil || old.off > p.off {
		return old, oldErr
	}
	return p, err
}

// FromAndroid6 returns a policy in Android 6's form in the standard one, which
// libsepol reads. Given anything else, it returns nil.
func FromAndroid6(data []byte) []byte {
	p, err := parseEitherForm(data)
	if err != nil || !p.android6 {
		return nil
	}
	out, done := make([]byte, 0, len(data)+len(p.oldIoctls)), 0
	for _, at := range p.oldIoctls {
		old := binary.LittleEndian.Uint16(data[at:])
		kind, form := standardKind(old &^ kindEnabled)
		out = append(binary.LittleEndian.AppendUint16(append(out, data[done:at]...), kind|old&kindEnabled), form)
		done = at + 2
	}
	return append(out, data[done:]...)
}
