package footprint

import (
	"sync"
	"time"
)

// lull is how long RestSoon waits, so that a run of small jobs shares one Rest.
const lull = 5 * time.Second

var soon struct {
	sync.Mutex
	timer *time.Timer
}

// RestSoon calls Rest once it has itself not been called for a while.
func RestSoon() {
	soon.Lock()
	defer soon.Unlock()
	if soon.timer == nil {
		soon.timer = time.AfterFunc(lull, Rest)
	} else {
		soon.timer.Reset(lull)
	}
}
