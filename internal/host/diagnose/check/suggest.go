package check

// suggest names the candidate that a misspelt word is nearest to, as the end of
// a message, or returns "" if none is near.
func (c *checker) suggest(word string, candidates func() []string) string {
	// Each search reads every candidate. So many faults, or such words, are no slips of the hand.
	if c.searches++; c.searches > 200 || len(word) > 256 {
		return ""
	}
	best, limit := "", min(2, len(word)/3)
	for _, candidate := range candidates() {
		if diff := len(candidate) - len(word); diff > limit || -diff > limit {
			continue
		}
		d := distance(word, candidate)
		if d == 2 && isSwap(word, candidate) {
			d = 1
		}
		if d <= limit {
			best, limit = candidate, d-1
		}
	}
	if best == "" {
		return ""
	}
	return " (did you mean " + best + "?)"
}

// distance counts the bytes to insert, delete or change to turn a into b.
func distance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}

// isSwap reports whether two words differ only in the order of two neighbouring bytes.
func isSwap(a, b string) bool {
	for i := 0; len(a) == len(b) && i+1 < len(a); i++ {
		if a[i] != b[i] {
			return a[i] == b[i+1] && a[i+1] == b[i] && a[i+2:] == b[i+2:]
		}
	}
	return false
}
