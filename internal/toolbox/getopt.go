package toolbox

import (
	"fmt"
	"slices"
	"strings"
)

// options are the one-letter options of a command line, in their order.
type options []option

type option struct {
	letter rune
	value  string
}

// getopt separates options from operands, wherever they stand. A colon in spec
// follows a letter that takes a value.
func getopt(args []string, spec string) (opts options, operands []string, err error) {
	return getoptLong(args, spec, nil)
}

// getoptLong also takes --NAME and --NAME=VALUE. long gives their letters.
func getoptLong(args []string, spec string, long map[string]string) (opts options, operands []string, err error) {
	for len(args) > 0 {
		arg := args[0]
		args = args[1:]
		switch {
		case arg == "--":
			return opts, append(operands, args...), nil
		case strings.HasPrefix(arg, "--"):
			name, value, hasValue := strings.Cut(arg[2:], "=")
			if long[name] == "" || hasValue && !strings.Contains(spec, long[name]+":") {
				return nil, nil, fmt.Errorf("%w: no option %s", ErrUsage, arg)
			}
			if arg = "-" + long[name]; hasValue {
				args = append([]string{value}, args...)
			}
		case len(arg) < 2 || arg[0] != '-':
			operands = append(operands, arg)
			continue
		}
		for i, letter := range arg[1:] {
			if letter == ':' || !strings.ContainsRune(spec, letter) {
				return nil, nil, fmt.Errorf("%w: no option -%c", ErrUsage, letter)
			}
			if !strings.Contains(spec, string(letter)+":") {
				opts = append(opts, option{letter, ""})
				continue
			}
			value := arg[i+2:]
			if value == "" {
				if len(args) == 0 {
					return nil, nil, fmt.Errorf("%w: -%c needs a value", ErrUsage, letter)
				}
				value, args = args[0], args[1:]
			}
			opts = append(opts, option{letter, value})
			break
		}
	}
	return opts, operands, nil
}

func (opts options) has(letter rune) bool { return opts.last(string(letter)) != 0 }

// last returns the one of some letters that was given last, or 0.
func (opts options) last(letters string) rune {
	for _, o := range slices.Backward(opts) {
		if strings.ContainsRune(letters, o.letter) {
			return o.letter
		}
	}
	return 0
}

// list returns the words of every use of an option, split at commas and spaces.
func (opts options) list(letter rune) (words []string) {
	for _, o := range opts {
		if o.letter == letter {
			words = append(words, strings.Fields(strings.ReplaceAll(o.value, ",", " "))...)
		}
	}
	return words
}
