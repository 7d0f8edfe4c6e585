package adb

import "testing"

func TestTCPIsAskedFor(t *testing.T) {
	for _, c := range []struct {
		service, persist, boot string
		debug                  bool
		want                   int
	}{
		{want: 0}, {debug: true, want: 5555}, {persist: "5556", want: 5556}, {boot: "5555", want: 5555},
		{persist: "0", boot: "5555", debug: true, want: 0}, {service: "-1", persist: "5555", want: 0}, {service: "7", persist: "0", want: 7},
	} {
		values := map[string]string{"service.adb.tcp.port": c.service, "persist.adb.tcp.port": c.persist, "ro.boot.adb_tcp_port": c.boot}
		if got, err := TCPPort(func(name string) string { return values[name] }, c.debug); got != c.want || err != nil {
			t.Errorf("%+v: got %d, %v", c, got, err)
		}
	}
	for _, bad := range []string{"on", "65536"} {
		if got, err := TCPPort(func(string) string { return bad }, true); got != 0 || err == nil {
			t.Errorf("%q: got %d, %v", bad, got, err)
		}
	}
}
