package image

import (
	"strings"
	"testing"
)

func TestAnOverlayKeepsItsServices(t *testing.T) {
	const builtin, mine = "/system/etc/init/sntpd.rc", "vendor/etc/init/mine.rc"
	for name, c := range map[string]struct {
		overlay map[string]string
		stays   bool
	}{
		"same name":    {map[string]string{mine: "service sntpd \\\r\n /vendor/bin/time\r\n"}, false},
		"same path":    {map[string]string{mine: "service time /bin/sntpd\n", "system/bin/sntpd": "mine"}, false},
		"same program": {map[string]string{mine: "service time /bin/sntpd\n"}, true},
		"override":     {map[string]string{mine: "service sntpd /vendor/bin/time\n    override\n"}, true},
		"an old name":  {map[string]string{mine: "service netcfg /vendor/bin/net\n"}, true},
	} {
		var log strings.Builder
		opts := options(t, "", folder(t, c.overlay))
		opts.Progress = &log
		b, err := newBuilder(opts)
		must(t, err)
		must(t, b.addBase(t.Context()))
		must(t, b.addOwnPrograms(t.Context()))
		must(t, b.addOverlays(t.Context()))
		if stays := b.root[builtin] != nil; stays != c.stays || stays == strings.Contains(log.String(), "mine.rc has the service") || b.root["/system/etc/init/netcfg.rc"] == nil {
			t.Errorf("%s: %s stays: %v, with %q", name, builtin, stays, &log)
		}
	}
}
