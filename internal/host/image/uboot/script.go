package uboot

import (
	"fmt"
	"hash/crc32"
	"strings"

	"github.com/seinit/seinit/internal/format/slots"
)

// BootPartition holds the kernel, and LoaderPartition the script that chooses between two of them.
const BootPartition, LoaderPartition = "boot", "loader"

// ScriptFile is where U-Boot looks for a script.
const ScriptFile = "/boot.scr"

// quote makes text one word, which U-Boot's shell leaves as it is.
func quote(text string) (string, error) {
	if strings.ContainsAny(text, "'\\$\n") {
		return "", fmt.Errorf("U-Boot cannot be given a kernel argument with a single quote, a backslash or a dollar sign: %s", text)
	}
	return "'" + text + "'", nil
}

// setArguments adds those of the loader's choice of a slot, and those that QEMU's device tree brings.
func setArguments(cmdline string) (string, error) {
	word, err := quote(cmdline)
	return "setenv bootargs " + word + ` "${slot_args}" "${host_args}"`, err
}

// Script returns text in U-Boot's legacy format, as `mkimage -T script` would.
func Script(text string) []byte {
	const magic, linux, arm, script = 0x27051956, 5, 2, 6
	data, header := append(be.AppendUint32(be.AppendUint32(nil, uint32(len(text))), 0), text...), make([]byte, 64)
	be.PutUint32(header, magic)
	be.PutUint32(header[12:], uint32(len(data)))
	be.PutUint32(header[24:], crc32.ChecksumIEEE(data))
	copy(header[28:], []byte{linux, arm, script})
	be.PutUint32(header[4:], crc32.ChecksumIEEE(header))
	return append(header, data...)
}

func line(commands ...string) string { return strings.Join(commands, "; ") }

// scratch is memory that is free until a kernel is loaded.
const scratch = "${ramdisk_addr_r}"

// giveUp restarts rather than leave a prompt. The fault may have been the disk's, and pass.
const giveUp = "echo seinit: nothing can be started; sleep 1; reset"

// chooseSlot runs start for the slot that has a ticket, then for the confirmed one, then for the other.
// Only a ticket is ever written to, and one that cannot be erased is not used.
func chooseSlot(start string) string {
	read := func(sector int, variable string) string {
		commands := []string{
			fmt.Sprintf("setexpr sector ${state} + 0x%x", sector), "mw.l " + scratch + " 0 0x80", "${devtype} read " + scratch + " ${sector} 1",
		}
		for _, slot := range []slots.Slot{slots.A, slots.B} {
			commands = append(commands, fmt.Sprintf("if itest.l *%s == 0x%x; then setenv %s %s; fi", scratch, slot.Word(), variable, slot))
		}
		return line(commands...)
	}
	// There is no loop, since Ctrl-C would lead from one to the prompt.
	try := func(slot, trial string) string {
		return line(
			`setenv slot_args "androidboot.slot_suffix=_`+slot+" androidboot."+slots.TrialParam+"="+trial+`"`,
			"setenv kernel_part "+BootPartition+"_"+slot, start, "echo seinit: slot "+slot+" cannot be started")
	}
	return line(
		"setenv confirmed a", "setenv offered none",
		"if part start ${devtype} ${devnum} "+slots.Partition+" state; then "+line(
			read(slots.SecondCopy, "confirmed"), read(slots.FirstCopy, "confirmed"), read(slots.Ticket, "offered"), "fi"),
		"if test ${offered} != none; then "+line(
			"mw.l "+scratch+" 0 0x80", "if ${devtype} write "+scratch+" ${sector} 1; then echo seinit: trying slot ${offered}; else setenv offered none; fi", "fi"),
		"if test ${confirmed} = a; then setenv other b; else setenv other a; fi",
		"if test ${offered} != none; then "+try("${offered}", "1 oops=panic softlockup_panic=1")+"; fi",
		try("${confirmed}", "0"), try("${other}", "0"),
	)
}

// startFIT starts ${kernel_part} only if it is a FIT with a good signature. bootm
// would also take older formats, which have none, and `source` checks only a hash.
func startFIT() string {
	const magic uint32 = 0xedfe0dd0 // as a little-endian processor reads it
	at := fmt.Sprintf("0x%x", fitAddress)
	return line(
		"mw.l "+at+" 0 2",
		"if part start ${devtype} ${devnum} ${kernel_part} first && part size ${devtype} ${devnum} ${kernel_part} room; then ${devtype} read "+at+" ${first} 1; fi",
		fmt.Sprintf("setexpr.b high *0x%x; setexpr.b low *0x%x", fitAddress+4, fitAddress+5), // of its size
		"setexpr count ${high} * 0x100", "setexpr count ${count} + ${low}", "setexpr count ${count} + 1", "setexpr count ${count} * 0x80",
		fmt.Sprintf("if itest.l *%s == 0x%x && itest ${count} -le ${room} && itest ${high} -lt 7; then ", at, magic)+line(
			fmt.Sprintf("${devtype} read %[1]s ${first} ${count} && bootm start %[1]s#%[2]s %[1]s#%[2]s ${fdt_addr} && source %[1]s:%[3]s && bootm loados && bootm ramdisk && bootm prep && bootm go",
				at, configuration, cmdlineImage),
			"echo seinit: ${kernel_part} is altered or signed with the wrong key",
			"else echo seinit: ${kernel_part} holds no FIT", "fi"),
	)
}

// FITCommand returns the boot command of a U-Boot that checks signatures, for the first virtio disk.
func FITCommand(twoSlots bool) string {
	start := line("setenv kernel_part "+BootPartition, startFIT())
	if twoSlots {
		start = chooseSlot(startFIT())
	}
	return line("setenv devtype virtio", "setenv devnum 0", "virtio scan", "virtio dev 0", start, giveUp)
}

// ScriptCommand returns the boot command of a U-Boot that is to look for ScriptFile. Standard
// boot, with its command bootflow, has replaced the variable distro_bootcmd on more and more boards.
func ScriptCommand() string {
	return line("if env exists distro_bootcmd; then run distro_bootcmd; else setenv bootmeths script; bootflow scan -b; fi", giveUp)
}

// SlotChooser returns the script for a U-Boot that finds scripts by itself. It runs that of a slot.
func SlotChooser() string {
	return line("${devtype} dev ${devnum}", chooseSlot(
		"part number ${devtype} ${devnum} ${kernel_part} number && load ${devtype} ${devnum}:${number} ${scriptaddr} "+ScriptFile+" && source ${scriptaddr}"), giveUp)
}

// SlotStarter returns a slot's own script, which starts the files beside it.
func SlotStarter(arch, cmdline string) (string, error) {
	const load = "load ${devtype} ${devnum}:${number} "
	arguments, err := setArguments(cmdline)
	return line(arguments, "setenv tree ${fdt_addr}",
		// U-Boot knows which variant of the board it is on, and names the file.
		`if test -n "${fdtfile}" && `+load+"${fdt_addr_r} /dtbs/${fdtfile}; then setenv tree ${fdt_addr_r}; fi",
		load+"${kernel_addr_r} /vmlinuz && "+load+"${ramdisk_addr_r} /ramdisk.img && "+
			map[string]string{"arm": "bootz", "arm64": "booti"}[arch]+" ${kernel_addr_r} ${ramdisk_addr_r}:${filesize} ${tree}",
	), err
}
