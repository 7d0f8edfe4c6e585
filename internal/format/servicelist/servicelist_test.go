package servicelist

import (
	"slices"
	"testing"
)

func TestAListArrivesWholeOrNotAtAll(t *testing.T) {
	list := []Service{{Name: "a", State: "running", PID: 7, Domain: "u:r:a:s0", Restarts: 2}, {Name: "end", Last: "no \"x\"\nend\n\xff"}}
	data := Marshal(list)
	if got, err := Unmarshal(data); !slices.Equal(got, list) {
		t.Errorf("got %v, %v", got, err)
	}
	for n := range data {
		if got, err := Unmarshal(data[:n]); err == nil {
			t.Errorf("%d bytes give %v", n, got)
		}
	}
}
