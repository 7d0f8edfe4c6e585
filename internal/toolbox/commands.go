package toolbox

import "github.com/seinit/seinit/internal/daemon/netcfg"

var commands = []Command{
	{Name: "getprop", Run: getprop, Usage: `[-T|-Z] [NAME [DEFAULT]]
Print a property, or all that may be read. -T prints types and -Z contexts instead of values.`},
	{Name: "setprop", Run: setprop, Usage: `NAME VALUE
Set a property. An empty VALUE clears it.`},
	{Name: "watchprops", Run: watchprops, Usage: `
Print each property that is set from now on: the time in seconds since 1970, its name and its value.`},
	{Name: "start", Run: func(args []string) error { return control("start", args) }, Usage: `[SERVICE...]
Start services. With none named, start Android's netd, surfaceflinger, audioserver and zygotes.`},
	{Name: "stop", Run: func(args []string) error { return control("stop", args) }, Usage: `[SERVICE...]
Stop services. With none named, stop Android's zygotes, audioserver, surfaceflinger and netd.`},

	{Name: "services", Run: services, Usage: `[-l] [NAME...]
List init's services: state, pid, domain, restarts, and why each last exited or failed to start.
The last lines that each wrote follow on standard error, or with -l on standard output.`},

	{Name: "factory-reset", Usage: "\nAsk init to empty /data, and reboot.", Run: factoryReset},
	{Name: "reboot", Usage: "[-p] [REASON]\nAsk init to reboot, or with -p to power off.", Run: reboot},
	{Name: "poweroff", Usage: "[REASON]\nAsk init to power off.", Run: func(args []string) error {
		return reboot(append(args, "-p"))
	}},

	{Name: "log", Run: logMessage, Usage: `[-p LEVEL] [-t TAG] [-b BUFFER] [MESSAGE...]
Log a message, or else each line of the input. LEVEL is v, d, i (the default), w, e or f.`},

	{Name: "logcat", Run: logcat, Usage: `[OPTION...] [TAG[:LEVEL]...]
Show the log, and wait for more. A LEVEL is V, D, I, W, E, F or S (silent); the TAG * is all others.
  -d           Show what is there, and end
  -s           Show only the tags that are named
  -t N|TIME    Only the last N entries, or those since 'MM-DD hh:mm:ss.mmm'; then end
  -T N|TIME    The same, and wait for more
  -L           The log of the last boot
  -b BUFFER    main, system, crash and kernel by default; also radio, events and all
  -v FORMAT    threadtime, brief, long, process, raw, tag, thread or time; and any of
               color, epoch, monotonic, nsec, uid, usec, UTC, year and zone
  --pid PID    Only this process
  -e REGEX     Only messages that match
  -m N         End after N entries
  -D           Mark each change of buffer
  -c           Clear the buffers
  -g           Show their size`},

	{Name: "ls", Run: ls, Usage: `[-1ACFHLRSUZacdghiklnoprstu] [PATH...]
List files.
  -Z  with SELinux labels        -l  in the long form (-n numeric, -g no owner, -o no group, -h sizes in K, M, G)
  -a  with hidden ones (-A)      -d  folders, not their contents    -R  all the way down
  -i  with inodes                -s  with KiB in use                -F  with a mark for the type (-p only /)
  -L  follow links (-H in PATH)  -1  one a line                     -C  in columns
  -t  newest first (-c changed, -u read)    -S  largest first    -U  unsorted    -r  reversed`},

	{Name: "ps", Run: ps, Usage: `[-AeflnTwZ] [-o|-O FIELD[=TITLE],...] [-p PID,...] [-P PPID,...] [-u USER,...] [PID...]
List every process, or those chosen. The status is 1 if there is none.
  -Z  with SELinux contexts    -f  with command lines    -l  in the long form
  -T  each thread              -n  users as numbers      -o  these fields (-O also these)
Fields: ADDR ARGS C CMD CMDLINE COMM ELAPSED ETIME F GID GROUP LABEL NAME NI PGID PID PPID PRI PSR RSS
RTPRIO S SCH SID STAT STIME SZ TCNT TID TIME TTY UID USER VSZ WCHAN`},

	{Name: "id", Usage: "[-u|-g|-G|-Z] [-nr] [USER]\nPrint the user, the groups and the SELinux context, or one of them. -n gives names, and -r the real id.", Run: id},
	{Name: "whoami", Usage: "\nPrint the user's name.", Run: func(args []string) error { return id(append(args, "-un")) }},
	{Name: "groups", Usage: "[USER]\nPrint the names of the groups.", Run: func(args []string) error { return id(append(args, "-Gn")) }},

	{Name: "getenforce", Usage: "\nPrint Enforcing, Permissive or Disabled.", Run: getenforce},
	{Name: "setenforce", Usage: "enforcing|permissive|1|0\nChoose whether denials are enforced or only logged.", Run: setenforce},
	{Name: "getsebool", Usage: "-a | NAME...\nPrint all of the policy's booleans, or some.", Run: getsebool},
	{Name: "setsebool", Usage: "NAME VALUE | NAME=VALUE...\nChange booleans, all at once or not at all. A VALUE is on, off, true, false, 1 or 0.", Run: setsebool},
	{Name: "load_policy", Usage: "FILE\nLoad a binary policy until the next boot, leaving the context files as they are.", Run: loadPolicy},
	{Name: "runcon", Usage: "CONTEXT PROGRAM [ARG...]\nRun a program in another context. The policy must allow that transition.", Run: runcon},

	{Name: "restorecon", Run: restoreconCommand, Usage: `[-DFnRv] [--cross-filesystems] [--store-digests] PATH...
Give files the labels that file_contexts asks for. Symlinks are not followed.
  -R  also all that is below, on the same file system
  -D  also apps' data, by seapp_contexts
  -F  also the folders of /data whose rules have not changed since last time
  -n  change nothing
  -v  print each change
  --store-digests  mark the folders of /data as done, as init does; needs CAP_SYS_ADMIN`},
	{Name: "chcon", Run: chcon, Usage: `[-hRv] CONTEXT PATH...
Give files a label, until the next restorecon -F.
  -h  a symlink itself, not its target
  -R  also all that is below, following no symlink
  -v  print each change`},

	{Name: "applabel", Run: applabel, Usage: `--uid N [--seinfo S | --cert FILE] [--name PKG]
Print the contexts of an app's processes and data.`},
	{Name: "runapp", Run: runapp, Daemon: true, Usage: `--uid N --name PKG [--seinfo S | --cert FILE] [--groups G,...] PROGRAM [ARG...]
Make an app's data folder, and run a program in it under the app's uid and context.`},

	{Name: "watchdogd", Daemon: true, Run: logged("watchdogd", runWatchdogd), Usage: `[INTERVAL [MARGIN]]
Feed the watchdog every INTERVAL seconds (10). A feed that is MARGIN seconds (10) late resets the machine.`},
	{Name: "netcfg", Daemon: true, Run: logged("netcfg", runNetcfg), Usage: netcfg.Usage},
}
