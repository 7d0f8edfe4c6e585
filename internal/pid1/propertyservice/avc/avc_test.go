package avc

import (
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"testing"

	"github.com/seinit/seinit/internal/linux/klog"
)

// fakeKernel has one class with one permission, whose numbers a test may change.
type fakeKernel struct {
	status  Status
	numbers numbers
	vectors Vectors
	err     error
	asked   int
	during  func() // runs inside the next Compute
}

func (k *fakeKernel) Status() Status { return k.status }

func (k *fakeKernel) Permission(string, string) (uint16, uint32, error) {
	if k.numbers.bit == 0 {
		return 0, 0, fs.ErrNotExist
	}
	return k.numbers.class, k.numbers.bit, nil
}

func (k *fakeKernel) Compute(_, _ string, class uint16) (Vectors, error) {
	k.asked++
	if during := k.during; during != nil {
		k.during = nil
		during()
	}
	if class != k.numbers.class {
		return Vectors{Allowed: ^uint32(0)}, nil // some other class, in which all is allowed
	}
	return k.vectors, k.err
}

func (k *fakeKernel) load(n numbers, v Vectors) {
	k.numbers, k.vectors = n, v
	k.status.Sequence += 2
	k.status.PolicyLoad++
}

var query = Query{"u:r:shell:s0", "u:object_r:system_prop:s0", "property_service", "set"}

func newCache(k *fakeKernel) (*Cache, *strings.Builder) {
	log := new(strings.Builder)
	return New(k, klog.New("init", log)), log
}

func want(t *testing.T, c *Cache, want Decision) {
	t.Helper()
	if got, err := c.Check(query); got != want || err != nil {
		t.Errorf("got %+v, %v; want %+v", got, err, want)
	}
}

func TestDecisions(t *testing.T) {
	enforcing, known := Status{Enforcing: true}, numbers{7, 4}
	for name, c := range map[string]struct {
		kernel       fakeKernel
		first, later Decision
	}{
		"allow":             {fakeKernel{status: enforcing, numbers: known, vectors: Vectors{Allowed: 4, AuditDeny: 4}}, Decision{Granted: true, Proceed: true}, Decision{Granted: true, Proceed: true}},
		"auditallow":        {fakeKernel{status: enforcing, numbers: known, vectors: Vectors{Allowed: 4, AuditAllow: 4}}, Decision{Granted: true, Proceed: true, Audit: true}, Decision{Granted: true, Proceed: true, Audit: true}},
		"deny":              {fakeKernel{status: enforcing, numbers: known, vectors: Vectors{Allowed: 3, AuditDeny: 4}}, Decision{Audit: true}, Decision{Audit: true}},
		"dontaudit":         {fakeKernel{status: enforcing, numbers: known, vectors: Vectors{AuditDeny: 3}}, Decision{}, Decision{}},
		"permissive domain": {fakeKernel{status: enforcing, numbers: known, vectors: Vectors{AuditDeny: 4, Permissive: true}}, Decision{Proceed: true, Audit: true}, Decision{Proceed: true}},
		"permissive mode":   {fakeKernel{numbers: known, vectors: Vectors{AuditDeny: 4}}, Decision{Proceed: true, Audit: true}, Decision{Proceed: true}},
		"allow unknown":     {fakeKernel{status: enforcing}, Decision{Granted: true, Proceed: true}, Decision{Granted: true, Proceed: true}},
		"deny unknown":      {fakeKernel{status: Status{Enforcing: true, DenyUnknown: true}}, Decision{Audit: true}, Decision{Audit: true}},
	} {
		t.Run(name, func(t *testing.T) {
			cache, _ := newCache(&c.kernel)
			if got, _ := cache.Peek(query); got != c.first {
				t.Errorf("Peek gave %+v", got)
			}
			want(t, cache, c.first)
			want(t, cache, c.later)
			if c.kernel.asked > 1 {
				t.Errorf("the kernel was asked %d times", c.kernel.asked)
			}
		})
	}
}

func TestNoDecisionOutlivesAChange(t *testing.T) {
	k := &fakeKernel{numbers: numbers{7, 1}}
	cache, log := newCache(k)
	want(t, cache, Decision{Proceed: true})
	k.status = Status{Sequence: 2, Enforcing: true}
	want(t, cache, Decision{})
	k.load(numbers{7, 2}, Vectors{Allowed: 2})
	want(t, cache, Decision{Granted: true, Proceed: true})
	// A load in mid-question makes the old class number mean something else.
	k.load(numbers{8, 1}, Vectors{})
	k.during = func() { k.load(numbers{9, 1}, Vectors{}) }
	want(t, cache, Decision{})
	for _, notice := range []string{"avc:  received setenforce notice (enforcing=1)", "avc:  received policyload notice (seqno=1)"} {
		if !strings.Contains(log.String(), notice) {
			t.Errorf("the log lacks %q:\n%s", notice, log)
		}
	}
}

func TestErrorMeansNoAndIsNotKept(t *testing.T) {
	k := &fakeKernel{numbers: numbers{7, 1}, vectors: Vectors{Allowed: 1}, err: errors.New("no memory")}
	cache, _ := newCache(k)
	if d, err := cache.Check(query); err == nil || d.Proceed {
		t.Errorf("got %+v, %v", d, err)
	}
	k.err = nil
	want(t, cache, Decision{Granted: true, Proceed: true})
}

func TestSizeIsBounded(t *testing.T) {
	cache, _ := newCache(&fakeKernel{numbers: numbers{7, 1}})
	for i := range 3 * maxEntries {
		if _, err := cache.Check(Query{Source: fmt.Sprint("u:r:app:s0:c", i)}); err != nil {
			t.Fatal(err)
		}
	}
	if len(cache.decisions) != maxEntries {
		t.Errorf("%d entries", len(cache.decisions))
	}
}

func TestRecord(t *testing.T) {
	const tail = " scontext=u:r:shell:s0 tcontext=u:object_r:system_prop:s0 tclass=property_service"
	for want, got := range map[string]string{
		"avc:  denied  { set } for property=ctl.start$a" + tail + " permissive=0": Record(query, Decision{}, "property="+Field("ctl.start$a")),
		"avc:  denied  { set } for property=610A623D" + tail + " permissive=1":    Record(query, Decision{Proceed: true}, "property="+Field("a\nb=")),
		"avc:  granted  { set } for property=" + strings.Repeat("x", 256) + tail:  Record(query, Decision{Granted: true}, "property="+Field(strings.Repeat("x", 999))),
	} {
		if got != want {
			t.Errorf("got  %s\nwant %s", got, want)
		}
	}
}

func TestParseVectors(t *testing.T) {
	if v, err := parseVectors("1a ffffffff 2 fffffffe 19 1"); err != nil || v != (Vectors{0x1a, 2, 0xfffffffe, true}) {
		t.Errorf("got %+v, %v", v, err)
	}
	if _, err := parseVectors("ffffffff ffffffff"); err == nil {
		t.Error("a short answer was taken")
	}
}
