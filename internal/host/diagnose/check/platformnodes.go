package check

import (
	"regexp"
	"strings"
)

// platformNode matches the nodes to which some release of Android's platform gives a type, so that a device's own policy need not.
var platformNode = regexp.MustCompile(`^/dev/(` + strings.Join(strings.Fields(`
	(block|bus/usb|dm-user|dma_heap|graphics|input|mtd|snd|vfio)/.*
	(hw|vnd)?binder ashmem.* ion kmsg(_debug)? pmsg0
	console full k?mem null port ptmx u?random zero hw_random
	tty(S|ACM|USB)?\d* vcs\w*
	(i2c-|iio:device|gnss|hidraw|rtc|uio|v4l-touch|video|adf|rpmsg-omx)\d* adf-.* (akm8973|audio|modem|spdif_out|tegra).*
	accelerometer alarm cam eac keychord nvhdcp1 pn544 pvrsrvkm rproc_user
	device-mapper fuse kvm loop-control ppp tun ublk-control uhid uinput vhost-vsock watchdog xt_qtaguid
	mtp_usb usb_accessory`), "|") + `)$`)

// platformLabels reports whether a node has its type from a platform's file_contexts that is not at hand.
func (c *checker) platformLabels(name string) bool {
	return (c.alone || !c.root.Exists("/system/etc/selinux/plat_file_contexts") && !c.root.Exists("/plat_file_contexts") && !c.root.Exists("/file_contexts")) &&
		platformNode.MatchString(name)
}
