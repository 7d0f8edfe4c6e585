package uboot

import (
	"fmt"
	"hash/crc32"
	"math/bits"
	"path"
)

// The files of a boot partition. A signed one has only FITFile, and ScriptFile for a loader that looks for that.
const (
	KernelFile  = "/vmlinuz"
	RamdiskFile = "/ramdisk.img"
	TreeFolder  = "/dtbs/"
	FITFile     = "/boot.fit"
)

// A System is what U-Boot starts.
type System struct {
	Arch            string
	Kernel, Ramdisk []byte
	// Trees are for the board's variants. U-Boot knows which it is on, and names the file in ${fdtfile}.
	Trees   []Tree
	Cmdline string
	// Watchdog is the commands that arm the board's, if any.
	Watchdog string
}

// A Tree is a device tree for the kernel.
type Tree struct {
	Name string
	Data []byte
}

const (
	findPartition = "part number ${devtype} ${devnum} ${kernel_part} number"
	load          = "load ${devtype} ${devnum}:${number} "
)

// prepare returns the last commands before the kernel. To its arguments
// come those of the loader's choice of a slot, and those of an emulator's host.
func (s System) prepare() (string, error) {
	word, err := quote(s.Cmdline)
	return line("setenv bootargs "+word+` "${slot_args}" "${host_args}"`, arm(s.Watchdog)), err
}

// RunScript starts a partition by its own ScriptFile, which an update replaces.
func RunScript() string {
	return findPartition + " && " + load + "${scriptaddr} " + ScriptFile + " && source ${scriptaddr}"
}

// StartFiles starts a partition that has the system's files, if each has its checksum.
func (s System) StartFiles() (string, error) {
	check := func(file, address string, data []byte) string {
		// The order in which crc32 stores its bytes depends on how U-Boot was built.
		sum := crc32.ChecksumIEEE(data)
		return line("mw.l ${sum} 0", fmt.Sprintf("%s%s %s && crc32 %[2]s %[4]x ${sum}", load, address, file, len(data)),
			when(fmt.Sprintf("itest.l *${sum} != 0x%x && itest.l *${sum} != 0x%x", sum, bits.ReverseBytes32(sum)),
				"echo seinit: "+file+" of ${kernel_part} is damaged", "setenv whole no"))
	}
	commands := []string{
		"setenv whole yes", "setenv tree ${fdt_addr}", "setenv sum ${scriptaddr}", when("env exists fdt_addr_r", "setenv sum ${fdt_addr_r}"),
		check(KernelFile, "${kernel_addr_r}", s.Kernel), check(RamdiskFile, "${ramdisk_addr_r}", s.Ramdisk),
	}
	for _, t := range s.Trees {
		// No other memory is sure to be free, so the sum overwrites the tree, which is then read again.
		commands = append(commands, when(`test "${fdtfile}" = `+t.Name,
			check(TreeFolder+t.Name, "${fdt_addr_r}", t.Data), load+"${fdt_addr_r} "+TreeFolder+t.Name, "setenv tree ${fdt_addr_r}"))
	}
	prepare, err := s.prepare()
	boot := fmt.Sprintf("%s ${kernel_addr_r} ${ramdisk_addr_r}:%x ${tree}", map[string]string{"arm": "bootz", "arm64": "booti"}[s.Arch], len(s.Ramdisk))
	return when(findPartition, append(commands, when("test ${whole} = yes", prepare, boot))...), err
}

// isFIT keeps out the older formats, which bootm would also take, and which have no signature.
func isFIT(at string) string { return "itest.l *" + at + " == 0xedfe0dd0" }

// startFIT starts a configuration whose signature is good. That covers the script, of which `source` checks only a hash.
func startFIT(at, configuration, tree string) string {
	return fmt.Sprintf("bootm start %[1]s#%[2]s %[1]s#%[2]s %[3]s && source %[1]s:%[4]s && bootm loados && bootm ramdisk && bootm prep && bootm go", at, configuration, tree, cmdlineImage)
}

const notSigned = "echo seinit: ${kernel_part} is altered or signed with the wrong key"

// StartFITFile starts a partition that has FITFile, with the named trees.
func StartFITFile(trees []string) string {
	const at = "${kernel_addr_r}"
	commands := []string{"setenv conf " + configuration, "setenv tree ${fdt_addr}"}
	for _, name := range trees {
		commands = append(commands, when(`test "${fdtfile}" = `+name, "setenv conf "+path.Base(name), "setenv tree "+at+"#"+path.Base(name)))
	}
	return line(append(commands, when(findPartition+" && "+load+at+" "+FITFile+" && "+isFIT(at), startFIT(at, "${conf}", "${tree}")), notSigned)...)
}

// StartFITPartition starts a partition that is a FIT, on QEMU's virt machine.
func StartFITPartition() string {
	at := fmt.Sprintf("0x%x", fitAddress)
	return line(
		"mw.l "+at+" 0 2",
		when("part start ${devtype} ${devnum} ${kernel_part} first && part size ${devtype} ${devnum} ${kernel_part} room", "${devtype} read "+at+" ${first} 1"),
		fmt.Sprintf("setexpr.b high *0x%x; setexpr.b low *0x%x", fitAddress+4, fitAddress+5), // of its size
		"setexpr count ${high} * 0x100", "setexpr count ${count} + ${low}", "setexpr count ${count} + 1", "setexpr count ${count} * 0x80",
		"if "+isFIT(at)+" && itest ${count} -le ${room} && itest ${high} -lt 7; then "+line(
			"${devtype} read "+at+" ${first} ${count} && "+startFIT(at, configuration, "${fdt_addr}"), notSigned,
			"else echo seinit: ${kernel_part} holds no FIT", "fi"),
	)
}
