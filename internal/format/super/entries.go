package super

import (
	"bytes"
	"errors"
	"fmt"
)

// The attributes of a partition. The last two came with version 10.1.
const (
	readOnly = 1 << iota
	slotSuffixed
	updated
	disabled
)

// decoder turns the entries of a table whose checksums are right into values.
type decoder struct {
	suffix    string
	minor     uint16
	tablesEnd uint64 // in bytes
	// usable is the range of sectors that extents may take, for each device.
	usable [][2]uint64
}

func (d *decoder) table(partitions, extents, devices [][]byte) (*Table, error) {
	t := new(Table)
	for _, e := range devices {
		name, err := d.name(e[24:60], le.Uint32(e[60:])&1 != 0)
		if err != nil {
			return nil, err
		}
		t.Devices, d.usable = append(t.Devices, name), append(d.usable, [2]uint64{le.Uint64(e), le.Uint64(e[16:]) / SectorSize})
	}
	if len(devices) == 0 || d.usable[0][0] < d.tablesEnd/SectorSize {
		return nil, errors.New("names no device, or lets partitions overlap the tables")
	}
	known := uint32(readOnly | slotSuffixed)
	if d.minor > 0 {
		known |= updated | disabled
	}
	unclaimed := uint64(len(extents)) // partitions that shared extents could ask for memory without end
	for _, e := range partitions {
		attributes, first, count := le.Uint32(e[36:]), uint64(le.Uint32(e[40:])), uint64(le.Uint32(e[44:]))
		name, err := d.name(e[:36], attributes&slotSuffixed != 0)
		switch {
		case err != nil:
			return nil, err
		case attributes&^known != 0:
			return nil, fmt.Errorf("gives %s the unknown attributes %#x", name, attributes&^known)
		case first+count > uint64(len(extents)) || count > unclaimed:
			return nil, fmt.Errorf("gives %s extents that it does not have", name)
		}
		unclaimed -= count
		p := Partition{Name: name, ReadOnly: attributes&readOnly != 0, Disabled: attributes&disabled != 0}
		for _, e := range extents[first : first+count] {
			x, ok := d.extent(e)
			if !ok {
				return nil, fmt.Errorf("gives %s an extent that lies outside its device, or is of an unknown kind", name)
			}
			p.Extents = append(p.Extents, x)
		}
		t.Partitions = append(t.Partitions, p)
	}
	return t, nil
}

func (d *decoder) extent(e []byte) (_ Extent, ok bool) {
	const linear, zero = 0, 1
	sectors, kind, start, device := le.Uint64(e), le.Uint32(e[8:]), le.Uint64(e[12:]), le.Uint32(e[20:])
	if kind != linear || uint64(device) >= uint64(len(d.usable)) {
		return Extent{Sectors: sectors, Zero: true}, kind == zero
	}
	first, end := d.usable[device][0], d.usable[device][1]
	return Extent{Sectors: sectors, Device: int(device), Start: start}, first <= start && start <= end && sectors <= end-start
}

// name takes only what is safe as a file's name.
func (d *decoder) name(field []byte, suffixed bool) (string, error) {
	name, _, _ := bytes.Cut(field, []byte{0})
	if len(name) == 0 || bytes.ContainsFunc(name, func(r rune) bool { return !isNameChar(r) }) {
		return "", fmt.Errorf("has the name %q, which is not made of letters, digits, _ and -", name)
	}
	if suffixed {
		return string(name) + d.suffix, nil
	}
	return string(name), nil
}

func isNameChar(r rune) bool {
	return 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9' || r == '_' || r == '-'
}
