package uboot

import (
	"fmt"
	"slices"
	"strings"

	"github.com/seinit/seinit/internal/format/slots"
	"github.com/seinit/seinit/internal/host/image/board"
)

// A boot command has three layers. OnCard or OnVirtio sets ${devtype} and ${devnum}. OneSlot or TwoSlots
// sets ${kernel_part}. The innermost starts that partition, and returns only if it cannot.
//
// None has a loop, since Ctrl-C would lead from one to the prompt.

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

// line joins those commands that are not empty.
func line(commands ...string) string {
	return strings.Join(slices.DeleteFunc(commands, func(c string) bool { return c == "" }), "; ")
}

// when runs commands if a condition holds.
func when(condition string, commands ...string) string {
	return "if " + condition + "; then " + line(commands...) + "; fi"
}

// giveUp restarts rather than leave a prompt. The fault may have been the disk's, and pass. On some
// boards, such as the UDOO with U-Boot 2025.01, reset returns. panic does not, and waits for the watchdog.
const giveUp = "echo seinit: nothing can be started; sleep 1; reset; panic"

// arm runs the commands that arm a board's watchdog, if it has any.
func arm(watchdog string) string {
	if watchdog == "" {
		return ""
	}
	return when(`test -z "${emulated}"`, watchdog)
}

// OnCard runs the board's setup, and then start on the first of its devices whose
// first partition has the given UUID. No other disk, and no network, is looked at.
func OnCard(u board.UBoot, uuid, start string) string {
	commands := []string{when("env exists findfdt", "run findfdt"), u.Setup, "setenv devnum none"}
	for _, device := range u.Devices {
		kind, number, _ := strings.Cut(device, " ")
		commands = append(commands, when("test ${devnum} = none && part uuid "+device+":1 first && test ${first} = "+uuid, "setenv devtype "+kind, "setenv devnum "+number))
	}
	return line(append(commands, when("test ${devnum} != none && ${devtype} dev ${devnum}", start), arm(u.Watchdog), giveUp)...)
}

// OnVirtio runs start on the first virtio disk.
func OnVirtio(start string) string {
	return line("setenv devtype virtio", "setenv devnum 0", "virtio scan", "virtio dev 0", start, giveUp)
}

// AsUsual runs setup, and then the loader's own search for something to boot.
func AsUsual(setup string) string { return line(setup, "run bootcmd") }

// FindScript has U-Boot look for ScriptFile. Standard boot, with its command
// bootflow, has replaced the variable distro_bootcmd on more and more boards.
func FindScript() string {
	return line("if env exists distro_bootcmd; then run distro_bootcmd; else setenv bootmeths script; bootflow scan -b; fi", giveUp)
}

// SlotChooser returns the ScriptFile of LoaderPartition, for a U-Boot that finds scripts by itself.
func SlotChooser() string { return line("${devtype} dev ${devnum}", TwoSlots(RunScript()), giveUp) }

// OneSlot runs start on the only boot partition.
func OneSlot(name, start string) string { return line("setenv kernel_part "+name, start) }

// EraseBlock is the most that a card is taken to rewrite at once. On a card the slots' state has one to itself.
const EraseBlock = 16 << 20

// TwoSlots runs start for the slot that has a ticket, then for the confirmed one, then for the other.
// Only a ticket is ever written to, and one that cannot be erased is not used.
func TwoSlots(start string) string {
	const scratch = "${ramdisk_addr_r}" // free until a kernel is loaded
	read := func(sector int, variable string) string {
		// Not every U-Boot can add. One that cannot finds the state in its usual place.
		const usual = EraseBlock / slots.SectorSize
		commands := []string{
			fmt.Sprintf("setenv sector %x", usual+sector), when(fmt.Sprintf("test ${state} != %x", usual), fmt.Sprintf("setexpr sector ${state} + 0x%x", sector)),
			"mw.l " + scratch + " 0 0x80", "${devtype} read " + scratch + " ${sector} 1",
		}
		for _, slot := range []slots.Slot{slots.A, slots.B} {
			commands = append(commands, when(fmt.Sprintf("itest.l *%s == 0x%x", scratch, slot.Word()), fmt.Sprint("setenv ", variable, " ", slot)))
		}
		return line(commands...)
	}
	try := func(slot, trial string) string {
		return line(
			`setenv slot_args "androidboot.slot_suffix=_`+slot+" androidboot."+slots.TrialParam+"="+trial+`"`,
			"setenv kernel_part "+BootPartition+"_"+slot, start, "echo seinit: slot "+slot+" cannot be started")
	}
	return line(
		"setenv confirmed a", "setenv offered none",
		when("part start ${devtype} ${devnum} "+slots.Partition+" state",
			read(slots.SecondCopy, "confirmed"), read(slots.FirstCopy, "confirmed"), read(slots.Ticket, "offered")),
		when("test ${offered} != none",
			"mw.l "+scratch+" 0 0x80", "if ${devtype} write "+scratch+" ${sector} 1; then echo seinit: trying slot ${offered}; else setenv offered none; fi"),
		"if test ${confirmed} = a; then setenv other b; else setenv other a; fi",
		when("test ${offered} != none", "setenv trial yes", try("${offered}", "1 oops=panic softlockup_panic=1"), "setenv trial no"),
		try("${confirmed}", "0"), try("${other}", "0"),
	)
}
