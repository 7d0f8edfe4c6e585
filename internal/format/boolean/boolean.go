// Package boolean reads a property's value as Android's GetBoolProperty does.
package boolean

// Parse returns what a word means, and whether it is one of those for true or false.
func Parse(word string) (value, ok bool) {
	switch word {
	case "1", "y", "yes", "on", "true":
		return true, true
	case "0", "n", "no", "off", "false":
		return false, true
	}
	return false, false
}

// True reports whether a word is one of those for true.
func True(word string) bool {
	value, _ := Parse(word)
	return value
}
