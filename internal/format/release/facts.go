package release

// This file is the one place that says how Android's releases differ. A source is a
// file of Android's system/core, in the first release that has the fact or the last.
//
// The table in docs/android-releases.md is made from it, comments included: after a
// change, run go test ./internal/format/release -update.

// rc files
var (
	// Most commands and options ignore extra arguments, with a warning.
	ExtraArguments = Fact{before: Android7, source: "init/init_parser.cpp"}
	// There are `bootchart_init`, `chdir`, `chroot`, `load_all_props`, `powerctl`, `setcon`, `setenforce`, `setkey` and `setsebool`.
	OldKeywords = Fact{before: Android9, own: always, source: "init/builtins.cpp"}
	// There are `interface_start` and its kin, `umount_all`, `memcg.limit_percent`, `memcg.limit_property`, `restart_period`, `sigstop`, `timeout_period`, and limits that are `unlimited`.
	KeywordsOf10 = Fact{since: Android10, own: always, source: "init/builtins.cpp, init/service.cpp"}
	// There are `reboot_on_failure`, `stdio_to_kmsg`, `task_profiles`, `interface aidl`, the options of `mkdir`, and a default for an fstab that is not named.
	KeywordsOf11 = Fact{since: Android11, own: always, source: "init/builtins.cpp, init/service_parser.cpp"}
	// There are `copy_per_line`, `load_exports`, and the arguments of `critical`.
	KeywordsOf12 = Fact{since: Android12, own: always, source: "init/builtins.cpp, init/service_parser.cpp"}
	// `restart` and `class_restart` take a flag.
	KeywordsOf13 = Fact{since: Android13, own: always, source: "init/builtins.cpp"}
	// There are `gentle_kill` and a socket's `+listen`.
	KeywordsOf14 = Fact{since: Android14, own: always, source: "init/service_parser.cpp"}
	// There are `shared_kallsyms`, `swapoff`, limits named `RLIMIT_*`, and `--force` and `--data-data` for `restorecon`.
	KeywordsOf15 = Fact{since: Android15, own: always, source: "init/builtins.cpp, init/rlimit_parser.cpp"}
	// `restart_period` may be less than 5.
	ShortRestartPeriod = Fact{since: Android15, own: always, source: "init/service_parser.cpp"}
	// The capabilities after `AUDIT_READ` are known.
	NewCapabilities = Fact{since: Android12, own: always, source: "init/capabilities.cpp"}
	// The path of the option `file` may name properties.
	FileOptionExpands = Fact{since: Android10, own: always, source: "init/service.cpp"}
	// Each `task_profiles` line adds to the last, and does not replace it.
	TaskProfilesAddUp = Fact{since: Android13, own: always, source: "init/service_parser.cpp"}
	// Some files of `writepid` stand for the task profiles that replaced them.
	WritePIDProfiles = Fact{since: Android13, own: never, source: "init/service_parser.cpp"}
	// `override` does not cross the vendor boundary.
	OverrideBoundary = Fact{since: Android12, own: always, source: "init/service_parser.cpp"}
	// `$name` without braces, an event with odd characters, and a `critical` `oneshot` are refused. `mount_all` imports no file that it names.
	StrictSyntax = Fact{since: Android11, vendor: true, own: never, source: "init/action_parser.cpp, init/util.cpp"}
	// An `interface` is `aidl` or `PACKAGE@VERSION::NAME`.
	QualifiedInterfaces = Fact{since: Android9, own: never, source: "init/service.cpp"}
	// An rc file that is a symlink is not read.
	LinkedRCRefused = Fact{since: Android9, own: never, source: "init/util.cpp"}
	// The rc folders are read in the order system, system_ext, product, product_services, odm, vendor.
	ProductBeforeVendor = Fact{since: Android9, before: Android12, source: "init/init.cpp"}
	// There is no rc folder in system_ext.
	NoSystemExt = Fact{since: Android9, before: Android11, source: "init/init.cpp"}
	// The vendor's commands run in init, not in vendor_init.
	UnconfinedVendorRC = Fact{before: Android9, vendor: true, own: never, source: "init/subcontext.cpp"}
	// A fixed list, not the policy, says which of the platform's properties may trigger a vendor's action.
	FixedVendorTriggers = Fact{before: Android10, source: "init/stable_properties.h"}
	// On a device that first came with such a release, ueventd reads only the vendor's files that its main file imports.
	UeventdImportsOnly = Fact{since: Android13, own: never, source: "init/ueventd.cpp"}
	// An empty property meets no condition of a trigger.
	EmptyMeetsNoTrigger = Fact{since: Android9, before: Android11, own: never, source: "init/action.cpp"}
)

// Commands and services
var (
	// `persist.init.dont_start_class.CLASS` keeps a class from starting.
	ClassHold = Fact{since: Android10, own: always, source: "init/builtins.cpp"}
	// `exec` fails if its arguments cannot be expanded a second time.
	ExecExpandsStrictly = Fact{since: Android9, own: never, source: "init/service.cpp"}
	// `load_exports` stops at its first faulty line.
	ExportsStopAtFault = Fact{since: Android12, own: never, source: "init/builtins.cpp"}
	// `load_system_props` does nothing.
	LoadSystemPropsIdle = Fact{since: Android10, own: never, source: "init/builtins.cpp"}
	// A boot chart has no header without `ro.build.fingerprint`.
	BootchartNeedsFingerprint = Fact{since: Android9, before: Android10, own: never, source: "init/bootchart.cpp"}
	// What a `oneshot` service has started outlives it.
	OneshotsSpared = Fact{before: Android11, vendor: true, source: "init/service.cpp"}
	// A socket's variable also has its name as written, as in `ANDROID_SOCKET_rild-debug`.
	RawSocketNames = Fact{before: Android8, source: "libcutils/sockets_unix.cpp"}
	// `PATH` starts with /sbin and /system/sbin.
	SbinFirst = Fact{before: Android11, source: "init/init.cpp"}
	// `PATH` has /product/bin and the runtime's APEX.
	APEXInPath = Fact{since: Android10, source: "init/init.cpp"}
	// `init.svc_debug_pid.NAME` is a service's pid.
	DebugPID = Fact{since: Android11, own: always, source: "init/service.cpp"}
	// A `critical` service reboots into `androidboot.init_fatal_reboot_target`.
	CriticalTakesFatalTarget = Fact{since: Android10, own: always, source: "init/reboot_utils.cpp"}
	// The rc files, not init, keep the OOM killer from init.
	RCProtectsInit = Fact{since: Android9, before: Android10, own: never, source: "init/init.cpp"}
	// lmkd is told of each service with `oom_score_adjust`.
	Lmkd = Fact{since: Android11, own: never, source: "init/lmkd_service.cpp"}
	// Version 2 control groups are mounted with `memory_recursiveprot`.
	RecursiveProtection = Fact{since: Android13, source: "libprocessgroup/setup/cgroup_map_write.cpp"}
	// A shutdown has vold end FUSE.
	AbortFUSE = Fact{since: Android11, source: "init/reboot.cpp"}
)

// Properties
var (
	// The `.prop` files have another order, and the first value of an `ro.*` property stands.
	FirstPropWins = Fact{before: Android10, source: "init/property_service.cpp"}
	// /product_services/build.prop is read.
	ProductServicesProps = Fact{since: Android10, before: Android11, source: "init/property_service.cpp"}
	// `prop.default` and /default.prop are not read.
	NoDefaultProp = Fact{since: Android12, own: never, source: "init/property_service.cpp"}
	// The vendor's `.prop` files may set any property.
	UnconfinedVendorProps = Fact{before: Android9, vendor: true, source: "init/property_service.cpp"}
	// The policy says which properties init itself may set.
	InitsSetsChecked = Fact{since: Android9, source: "init/property_service.cpp"}
	// A line of `property_contexts` may have any word in the place of `exact` or `prefix`.
	LooseContexts = Fact{before: Android11, vendor: true, own: never, source: "init/property_service.cpp"}
	// `qemu` on the kernel's command line exports all of it as `ro.kernel.*`.
	EmulatorProperties = Fact{before: Android12, source: "init/property_service.cpp"}
	// `ro.build.fingerprint` is not made from its parts.
	FingerprintNotDerived = Fact{since: Android9, before: Android10, source: "init/property_service.cpp"}
	// Init sets `ro.vendor.api_level`.
	VendorAPIProperty = Fact{since: Android13, own: never, source: "init/property_service.cpp"}
	// Init sets `ro.boot.hardware.cpu.pagesize`.
	PageSizeProperty = Fact{since: Android15, own: never, source: "init/property_service.cpp"}
	// There is a second set of property areas, for apps in compatibility mode.
	AppCompatAreas = Fact{since: Android14, own: never, source: "init/property_service.cpp"}
	// `ro.boottime.init` is in nanoseconds, not milliseconds.
	BootTimeInNanoseconds = Fact{since: Android11, source: "init/init.cpp"}
	// Init sets `ro.kernel.version`.
	KernelVersionProperty = Fact{since: Android13, own: always, source: "init/init.cpp"}
	// `ro.boot.flash.locked` is set even if the boot loader gives no state.
	LockWithoutState = Fact{since: Android12, source: "init/init.cpp"}
	// Init sets `ro.gsid.image_running`.
	GSIRunning = Fact{since: Android10, source: "init/init.cpp"}
	// Init sets `gsid.image_installed`.
	GSIInstalled = Fact{since: Android11, source: "init/init.cpp"}
	// `sys.usb.controller` is set whenever the first controller appears, not only at the start.
	LateUSBController = Fact{since: Android11, source: "init/init.cpp"}
	// Init sets `sys.init.perf_lsm_hooks` if the policy guards perf events.
	PerfHooks = Fact{since: Android11, own: never, source: "init/security.cpp"}
)

// Mounts
var (
	// /proc/mounts names a device as the fstab does, not by its real node.
	FstabDeviceNames = Fact{since: Android9, before: Android15, own: never, source: "fs_mgr/fs_mgr.cpp"}
	// The flags `fsverity` and `slotselect_other` are known, and `mount_all` leaves alone what is `first_stage_mount`.
	FstabOf10 = Fact{since: Android10, own: always, source: "fs_mgr/fs_mgr_fstab.cpp"}
	// The flag `readahead_size_kb` is known.
	ReadAheadFlag = Fact{since: Android12, own: always, source: "fs_mgr/fs_mgr_fstab.cpp"}
	// `quota` also counts by project if `external_storage.projid.enabled` is set.
	ProjectQuotaIfAsked = Fact{since: Android11, own: always, source: "fs_mgr/fs_mgr.cpp"}
	// `quota` always counts by project.
	ProjectQuota = Fact{since: Android13, own: always, source: "fs_mgr/fs_mgr.cpp"}
	// `skip_mount.cfg` takes entries out of the fstab.
	SkipMount = Fact{since: Android10, own: always, source: "fs_mgr/fs_mgr_fstab.cpp"}
	// That file is in /system/system_ext.
	SkipMountInSystemExt = Fact{since: Android11, own: always, source: "fs_mgr/fs_mgr_fstab.cpp"}
	// Its lines are patterns.
	SkipMountPatterns = Fact{since: Android12, own: always, source: "fs_mgr/fs_mgr_fstab.cpp"}
	// Init, not the rc files, makes the mounts shared. /apex is a tmpfs.
	SharedMounts = Fact{since: Android10, own: always, source: "init/mount_namespace.cpp"}
	// There is no /mnt/product.
	NoMntProduct = Fact{since: Android9, before: Android10, own: never, source: "init/init.cpp"}
	// /mnt/installer and /mnt/androidwritable are views of /mnt/user.
	StorageViews = Fact{since: Android11, own: always, source: "init/mount_namespace.cpp"}
	// The folders of `vendor_overlay` are laid over /vendor.
	VendorOverlays = Fact{since: Android10, own: always, source: "fs_mgr/fs_mgr_vendor_overlay.cpp"}
	// `dev.mnt.blk.DIR` names the disk of a device-mapper device or a SCSI partition.
	MountProperties = Fact{since: Android10, own: always, source: "init/mount_handler.cpp"}
	// `dev.mnt.blk.DIR` names any partition, beside `dev.mnt.dev.DIR` and `dev.mnt.rootdisk.DIR`.
	PartitionProperties = Fact{since: Android13, own: always, source: "init/mount_handler.cpp"}
	// Init sets `ro.fstype.data`.
	DataTypeProperty = Fact{since: Android15, source: "fs_mgr/fs_mgr.cpp"}
)

// APEXes
var (
	// Init mounts flattened APEXes, even if there is an apexd.
	InitMountsFlattened = Fact{since: Android11, before: Android13, source: "init/mount_namespace.cpp"}
	// Init lists those that it mounts in /apex/apex-info-list.xml.
	APEXList = Fact{since: Android12, source: "init/mount_namespace.cpp"}
	// With an apexd there are two mount namespaces, whatever `ro.apex.updatable` says.
	APEXesAlwaysUpdatable = Fact{since: Android15, source: "init/mount_namespace.cpp"}
	// The bootstrap namespace takes its /apex from /bootstrap-apex.
	BootstrapAPEXDir = Fact{since: Android15, source: "init/mount_namespace.cpp"}
	// A service gets the bootstrap namespace until the runtime's APEX is mounted.
	BootstrapUntilRuntime = Fact{before: Android11, source: "init/service.cpp"}
	// It does until ART's is mounted too. Later it does until `linkerconfig` has run.
	BootstrapUntilART = Fact{since: Android11, before: Android12, source: "init/service.cpp"}
	// The service managers get the default namespace.
	ServiceManagersUpdate = Fact{since: Android14, source: "init/service.cpp"}
	// Each APEX gets a folder in /data/misc/apexdata.
	APEXData = Fact{since: Android11, source: "init/builtins.cpp"}
	// /linkerconfig is a tmpfs, which init has `linkerconfig` fill.
	LinkerConfig = Fact{since: Android11, source: "init/builtins.cpp"}
	// That program is in the runtime's APEX.
	LinkerConfigInAPEX = Fact{since: Android12, source: "init/builtins.cpp"}
	// Init, not the rc files, also runs it for flattened APEXes.
	LinkerConfigForFlattened = Fact{since: Android13, source: "init/builtins.cpp"}
	// An APEX's `etc/*.NNrc` is read from API level NN on.
	VersionedRC = Fact{since: Android13, source: "init/parser.cpp"}
	// A vendor's APEX may have actions.
	VendorAPEXActions = Fact{since: Android14, source: "init/subcontext.cpp"}
	// /apex/sharedlibs is no APEX.
	SharedLibsSkipped = Fact{since: Android15, source: "init/apex_init_util.cpp"}
	// `sys.init.updatable_crashing_process_name` names a service that keeps crashing after an update of APEXes.
	CrashingProcessNamed = Fact{since: Android11, own: always, source: "init/service.cpp"}
	// A shutdown has apexd unmount them.
	UnmountAPEXes = Fact{since: Android12, source: "init/reboot.cpp"}
)

// What the stock policy allows
var (
	// Init and ueventd do without the capability `dac_read_search`.
	NoDACReadSearch = Fact{before: Android10, source: "the policy"}
	// Init may not read the size of huge pages, which [Go's runtime asks for](android.md#what-gos-runtime-touches).
	NoHugePageProbe = Fact{before: Android10, source: "the policy"}
	// ueventd, not the first stage, makes /dev/null and /dev/ptmx.
	UeventdMakesNull = Fact{before: Android10, source: "the policy"}
	// A device node has its user from the start. Before, it belongs to root for a moment.
	UeventdSetsUser = Fact{since: Android11, source: "the policy"}
	// ueventd sets `ro.cold_boot_done`. Before, init waits for the file /dev/.coldboot_done.
	ColdbootProperty = Fact{since: Android11, source: "the policy, init/util.h"}
)
