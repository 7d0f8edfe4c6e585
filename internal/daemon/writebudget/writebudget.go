// Package writebudget bounds what a daemon writes to flash, which wears out.
package writebudget

import "time"

// The budget, in bytes.
const (
	Full   = 2 << 20
	Refill = 1 << 10 // each second
	Page   = 4 << 10 // what the least write costs
)

// A Budget starts full, and refills slowly.
type Budget struct {
	spent int64
	at    time.Time
}

// Left is negative after an overdraft.
func (b *Budget) Left(now time.Time) int64 {
	return Full - max(0, b.spent-int64(now.Sub(b.at).Seconds()*Refill))
}

// Spend takes off one write.
func (b *Budget) Spend(now time.Time, size int) {
	b.spent, b.at = Full-b.Left(now)+int64((size+Page-1)/Page*Page), now
}

// Until returns how long it takes for that much to be left.
func (b *Budget) Until(now time.Time, left int64) time.Duration {
	return max(0, time.Duration(left-b.Left(now))*time.Second/Refill)
}
