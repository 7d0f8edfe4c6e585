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
		if d := distance(word, candidate); d <= limit {
			best, limit = candidate, d-1
		}
	}
	if best == "" {
		return ""
	}
	return " (did you mean " + best + "?)"
}

// distance counts the bytes to insert, delete, change or swap with a neighbour to turn a into b.
func distance(a, b string) int {
	older, above, row := make([]int, len(b)+1), make([]int, len(b)+1), make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		older, above, row = above, row, older
		row[0] = i + 1
		for j := range len(b) {
			row[j+1] = min(above[j], above[j+1], row[j]) + 1
			if a[i] == b[j] {
				row[j+1] = above[j]
			} else if i > 0 && j > 0 && a[i] == b[j-1] && a[i-1] == b[j] {
				row[j+1] = min(row[j+1], older[j-1]+1)
			}
		}
	}
	return row[len(b)]
}
