package policybuild

import (
	"strings"
	"testing"
)

func TestRunawayMacrosNameTheirFile(t *testing.T) {
	for name, c := range map[string][2]string{
		"pending input": {"define(`a',`a a')a\n", "the limit of "}, // of memory or of time, whichever comes first
		"doubling":      {"define(`a',`a($1$1)')a(x.)\n", "the limit of "},
		"one huge word": {"format(`%999999999d', 1)\n", "the limit of "},
		"silent loop":   {"define(`a',`a')a\n", "limit of 3 s of processor time"},
		"diversion":     {"divert(1)define(`a',`" + strings.Repeat("b", 9999) + " a')a\n", "limit of 32 MiB"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			_, err := Build(t.Context(), Options{Vendor: []Source{overlay(files{"a.te": "# fine\n", "loop.te": c[0], "z.te": "# fine\n"})}})
			if err == nil || !strings.HasPrefix(err.Error(), "my board, é/sepolicy/loop.te") || !strings.Contains(err.Error(), c[1]) {
				t.Errorf("got %v, want loop.te and %q", err, c[1])
			}
		})
	}
}
