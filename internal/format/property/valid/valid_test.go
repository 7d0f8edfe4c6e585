package valid

import (
	"strings"
	"testing"
)

func TestName(t *testing.T) {
	for name, ok := range map[string]bool{
		"a": true, "vendor.hal@1.0::I-x_y": true, strings.Repeat("a", MaxLong): true,
		"": false, ".a": false, "a.": false, "a..b": false, "a b": false, "a\nb": false,
		"a$b": false, "a/b": false, "é": false, "a\x00": false, strings.Repeat("a", MaxLong+1): false,
	} {
		if err := Name(name); (err == nil) != ok {
			t.Errorf("Name(%s) = %v", Quote(name), err)
		}
	}
}

func TestValue(t *testing.T) {
	for _, c := range []struct {
		name, value string
		ok          bool
	}{
		{"a", "", true},
		{"a", "中文\n", true},
		{"a", strings.Repeat("x", 91), true},
		{"a", strings.Repeat("x", 92), false},
		{"rom.a", strings.Repeat("x", 92), false},
		{"ro.a", strings.Repeat("x", MaxLong), true},
		{"ro.a", strings.Repeat("x", MaxLong+1), false},
		{"a", "caf\xe9", false},
		{"a", "x\x00y", false},
	} {
		if err := Value(c.name, c.value); (err == nil) != c.ok {
			t.Errorf("Value(%s, %s) = %v", c.name, Quote(c.value), err)
		}
	}
}

func TestTyped(t *testing.T) {
	for typ, values := range map[string]struct{ good, bad string }{
		"bool":      {"|true|false|0|1", "yes|True|2"},
		"int":       {"|0|-1|+7|09|0x1F| 4|-9223372036854775808", "1.0|1k|4 |0x|0x-1|1_000|0b1|9223372036854775808"},
		"uint":      {"|0|+7|0xff|18446744073709551615", "-1|-0|0x+1|18446744073709551616"},
		"double":    {"|1|-1.5|.5|1e10|0x1.8", "1,5|1e999|inf|1_0|x"},
		"size":      {"|1k|512m|2g", "1|k|1K|1kb|-1k|1.5g"},
		"enum a bc": {"|a|bc", "b|a bc|enum"},
	} {
		for value := range strings.SplitSeq(values.good, "|") {
			if err := Typed(typ, value); err != nil {
				t.Errorf("%s refuses %q: %v", typ, value, err)
			}
		}
		for value := range strings.SplitSeq(values.bad, "|") {
			if Typed(typ, value) == nil {
				t.Errorf("%s takes %q", typ, value)
			}
		}
	}
}

func TestAnyTextFits(t *testing.T) {
	for text, want := range map[string]string{
		strings.Repeat("a", MaxValue):  strings.Repeat("a", MaxValue),
		"a" + strings.Repeat("é", 100): "a" + strings.Repeat("é", 43) + "...",
		"a\x00b\xffc":                  "abc",
	} {
		if got := Fit(text); got != want || Value("a", got) != nil {
			t.Errorf("%q became %q", text, got)
		}
	}
}
