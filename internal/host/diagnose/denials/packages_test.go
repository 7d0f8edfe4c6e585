package denials

import (
	"os"
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/host/image/policybuild"
	"github.com/seinit/seinit/internal/testkit/policytest"
)

// advised returns the stock system with some domains, once it has taken the advice for a log, and that advice.
func advised(t *testing.T, domains, log string, files map[string]string) (System, string) {
	t.Helper()
	overlay, declarations := t.TempDir(), ""
	for domain := range strings.FieldsSeq(domains) {
		declarations += "type " + domain + ", domain;\n"
	}
	policytest.WriteTree(t, overlay, map[string]string{"sepolicy/domains.te": declarations})
	diagnoses := Diagnose(read(t, log), stock(t, overlay, policybuild.Options{}, files))
	if _, err := WriteOverlay(overlay, diagnoses); err != nil {
		t.Fatal(err)
	}
	return stock(t, overlay, policybuild.Options{}, nil), printed(t, diagnoses...)
}

func (s System) wantAccess(t *testing.T, cases map[touch]bool) {
	t.Helper()
	for a, want := range cases {
		if s.Policy.Allows(a.domain, s.typeOf(a), a.class, a.perms) != want {
			t.Errorf("%v, which is %s: want %v", a, s.typeOf(a), want)
		}
	}
}

// The log is from permissive boots of Debian's OpenSSH, chrony, lighttpd, redis, nginx and an MQTT broker.
func TestDebiansDaemons(t *testing.T) {
	log, err := os.ReadFile("testdata/debian.log")
	if err != nil {
		t.Fatal(err)
	}
	after, text := advised(t, "sshd ssh_key chronyd lighttpd broker redis_server nginx tls_key", string(log), map[string]string{
		"/vendor/etc/init/a.rc": "on post-fs-data\n    mkdir /data/var/lib/chrony\n    mkdir /data/var/lib/redis\n    mkdir /data/var/log/redis\n",
	})
	after.wantAccess(t, map[touch]bool{
		// The second folder of a generic type shows only as "granted".
		{"redis_server", "file", "/data/var/log/redis/redis-server.log", "append"}: true,
		{"redis_server", "file", "/data/var/lib/redis/dump.rdb", "write"}:          true,
		{"broker", "file", "/data/var/lib/redis/dump.rdb", "read"}:                 false,
		{"broker", "file", "/data/var/log/other", "create"}:                        false,
		{"chronyd", "dir", "/data/var/log/chrony", "create"}:                       true,
		{"chronyd", "file", "/data/var/lib/chrony/drift", "create"}:                false,
		{"sshd", "file", "/run/sshd.pid", "create"}:                                true,
		{"sshd", "dir", "/run", "add_name"}:                                        true,
		{"sshd", "file", "/run/redis/redis-server.pid", "write"}:                   false,
		{"nginx", "dir", "/run/nginx/proxy", "create"}:                             true,
		// It is written under another name.
		{"nginx", "file", "/data/vendor/tls/server.pem", "read"}:  true,
		{"nginx", "file", "/data/vendor/tls/server.pem", "write"}: false,
		{"tls_key", "file", "/data/vendor/tls/new", "rename"}:     true,
		// A login leaves the server's domain.
		{"sshd", "file", "/data/vendor/ssh/host_key", "read"}:       true,
		{"shell", "file", "/data/vendor/ssh/host_key", "read"}:      false,
		{"sshd", "file", "/system/bin/sh", "execute_no_trans"}:      false,
		{"sshd", "file", "/system/bin/toolbox", "execute_no_trans"}: false,
		{"lighttpd", "file", "/usr/share/misc/data", "execute"}:     false,
	})
	if domain, _ := after.Policy.Transition("sshd", "shell_exec", "process", ""); domain != "shell" {
		t.Errorf("a login runs in %q", domain)
	}
	if typ, _ := after.Policy.Transition("sshd", "run_file", "file", "sshd.pid"); typ != after.typeOf(touch{class: "file", name: "/run/sshd.pid"}) {
		t.Errorf("/run/sshd.pid is made as %q", typ)
	}
	if t.Failed() || strings.Contains(text, "is unknown") || strings.Contains(text, "get one type") {
		t.Error(text)
	}
}

func TestGrantedRecordsTellFilesApart(t *testing.T) {
	const dir = "/data/vendor/www/"
	first := func(short string) string { return strings.TrimSpace(denial(short)) + " permissive=1\n" }
	later := func(short string) string { return strings.Replace(denial(short), "denied", "granted", 1) }
	after, _ := advised(t, "keygen web backup", first(`keygen vendor_data_file file create,write,open path="`+dir+`secret"`)+
		later(`keygen vendor_data_file file create,write,open path="`+dir+`cert"`)+
		first(`web vendor_data_file file create,write,open path="`+dir+`pid"`)+
		first(`web vendor_data_file file read path="`+dir+`cert"`)+
		later(`backup vendor_data_file file read,open path="`+dir+`secret"`), nil) // no denial came before it, so a rule has granted it
	after.wantAccess(t, map[touch]bool{
		{"keygen", "file", dir + "cert", "write"}: true, {"web", "file", dir + "cert", "read"}: true, {"web", "file", dir + "pid", "write"}: true,
		{"web", "file", dir + "cert", "write"}: false, {"web", "file", dir + "secret", "read"}: false, {"keygen", "file", dir + "pid", "write"}: false,
		{"backup", "file", dir + "secret", "read"}: false,
	})
}

func TestAPackagesProgramGetsItsOwnDomain(t *testing.T) {
	tell(t, System{}, []story{
		{`init package_exec file execute_no_trans path="/usr/sbin/chronyd"`, NeedsDomain, "", []string{
			"chronyd.te: type chronyd, domain;", "chronyd.te: type chronyd_exec, exec_type, system_file_type, file_type;",
			"chronyd.te: init_daemon_domain(chronyd)", "file_contexts: /usr/sbin/chronyd u:object_r:chronyd_exec:s0"}},
		{`init package_exec file execute_no_trans path="/usr/bin/python3.13"`, NeedsDomain, "script with a label of its own", nil},
		{`web system_file file execute,execute_no_trans path="/usr/share/web/cgi/list"`, NeedsLabel, "", []string{
			"file_contexts: /usr/share/web/cgi/list u:object_r:package_exec:s0", "web.te: allow web package_exec:file { execute execute_no_trans };"}},
	})
}
