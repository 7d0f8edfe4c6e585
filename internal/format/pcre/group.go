package pcre

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// group reads what follows a (. It returns nil if that only sets options.
func (p *parser) group() (*node, error) {
	switch {
	case strings.HasPrefix(p.text, "*") && len(p.text) > 1 && (isLetter(p.text[1]) || p.text[1] == ':'):
		return nil, errors.New("the items that start with (* are not supported")
	case !p.take("?"):
		if p.has(noCapture) {
			return p.plain(false)
		}
		return p.capture("")
	case p.take("|"):
		return p.plain(true)
	case p.take(">"):
		n, err := p.plain(false)
		return wrap(atomic, n), err
	case p.atLook():
		return p.look()
	case p.take("<") || p.take("P<"):
		return p.named('>')
	case p.take("'"):
		return p.named('\'')
	case p.take("P="):
		return p.refer(reference, ')')
	case p.take("R)"):
		return p.use(call, "0")
	case p.take("&") || p.take("P>") || p.atNumber():
		return p.refer(call, ')')
	case p.take("("):
		return p.condition()
	}
	return p.setOptions()
}

func (p *parser) atLook() bool {
	rest := strings.TrimPrefix(p.text, "<")
	return strings.HasPrefix(rest, "=") || strings.HasPrefix(rest, "!")
}

func (p *parser) atNumber() bool {
	rest := strings.TrimLeft(p.text, "+-")
	return rest != "" && isDigit(rest[0])
}

// body reads a group's branches and its ).
func (p *parser) body(reset bool) ([]*node, error) {
	if p.depth++; p.depth > MaxNesting {
		return nil, fmt.Errorf("groups nest deeper than the limit of %d", MaxNesting)
	}
	options := p.options
	branches, err := p.branches(reset)
	if err == nil && !p.take(")") {
		err = errors.New("a ( is never closed")
	}
	p.options, p.depth = options, p.depth-1
	return branches, err
}

func (p *parser) plain(reset bool) (*node, error) {
	branches, err := p.body(reset)
	return anyOf(branches), err
}

func (p *parser) capture(name string) (*node, error) {
	p.last++
	n := &node{kind: capture, group: p.last}
	if p.last == len(p.groups) {
		p.groups = append(p.groups, n)
	}
	if other := p.names[name]; other != 0 && other != n.group && !p.has(duplicateNames) {
		return nil, fmt.Errorf("two groups are named %s", name)
	} else if other == 0 && name != "" {
		p.names[name] = n.group
	}
	sub, err := p.plain(false)
	n.subs = []*node{sub}
	return n, err
}

func (p *parser) named(end byte) (*node, error) {
	name, _ := p.until(end)
	if !isName(name) {
		return nil, errors.New("a group's name must be letters, digits and _, and not start with a digit")
	}
	return p.capture(name)
}

func isName(s string) bool {
	for i := range len(s) {
		if !inWord(s, i) {
			return false
		}
	}
	return s != "" && !isDigit(s[0])
}

func (p *parser) refer(k kind, end byte) (*node, error) {
	word, _ := p.until(end)
	return p.use(k, word)
}

// use returns a node for the group that word gives by name, by number, or by distance.
func (p *parser) use(k kind, word string) (*node, error) {
	n := &node{kind: k, fold: p.has(ignoreCase)}
	if isName(word) {
		p.uses = append(p.uses, use{n, word})
		return n, nil
	}
	number, err := strconv.ParseInt(word, 10, 17)
	switch n.group = int(number); {
	case err != nil || !isDigit(word[0]) && (number == 0 || -n.group > p.last):
		return nil, fmt.Errorf("%.40q names no group", word)
	case word[0] == '-':
		n.group += p.last + 1
	case word[0] == '+':
		n.group += p.last
	}
	p.uses = append(p.uses, use{n, ""})
	return n, nil
}

// look reads what follows the (? of a look-ahead or a look-behind.
func (p *parser) look() (*node, error) {
	behind, negated := p.take("<"), p.next() == '!'
	p.looking++
	branches, err := p.body(false)
	if p.looking--; err != nil {
		return nil, err
	}
	for i, branch := range branches {
		if branches[i] = wrap(look, branch); behind {
			if branches[i].min = width(branch); branches[i].min < 0 {
				return nil, errors.New("each branch of a look-behind must have a fixed length")
			}
		}
	}
	n := &node{kind: look, ahead: !behind, subs: []*node{anyOf(branches)}}
	if negated {
		n.kind = not
	}
	return n, nil
}

// width returns how many bytes n takes, or -1 if that varies or is huge.
func width(n *node) int {
	widths := make([]int, len(n.subs))
	sum := int64(0)
	for i, sub := range n.subs {
		widths[i] = width(sub)
		sum += int64(widths[i])
	}
	switch n.kind {
	case oneByte:
		return 1
	case anchor, look, not:
		return 0
	case reference, call, condition:
		return -1
	case choice:
		if sum = int64(widths[0]); slices.Min(widths) != slices.Max(widths) {
			return -1
		}
	case repeat:
		if sum *= int64(n.min); n.min != n.max && !n.subs[0].ahead {
			return -1
		}
	}
	if slices.Contains(widths, -1) || sum > maxCount {
		return -1
	}
	return int(sum)
}

// condition reads what follows (?(.
func (p *parser) condition() (*node, error) {
	var test *node
	var err error
	switch {
	case p.take("DEFINE)"):
		test = wrap(choice)
	case p.take("?"):
		if !p.atLook() {
			return nil, errors.New("a condition must be a group's number or name, or a look-around")
		}
		test, err = p.look()
	default:
		word, _ := p.until(')')
		test, err = p.use(isSet, strings.Trim(word, "<>'"))
	}
	if err != nil {
		return nil, err
	}
	branches, err := p.body(false)
	if len(branches) > 2 {
		err = errors.New("a condition has at most two branches")
	}
	return wrap(condition, append(append([]*node{test}, branches...), wrap(sequence))...), err
}

// setOptions reads what follows the (? of (?i), (?-s:...) and their like.
func (p *parser) setOptions() (*node, error) {
	outside, on := p.options, true
	if p.take("^") {
		p.options &= duplicateNames | ungreedy
	}
	for p.text != "" {
		switch b := p.next(); {
		case b == ')':
			return nil, nil
		case b == ':':
			defer func() { p.options = outside }()
			return p.plain(false)
		case b == '-' && on:
			on = false
		case strings.IndexByte(optionLetters, b) < 0:
			return nil, fmt.Errorf("%c after (? is not supported", b)
		case on:
			p.options |= 1 << strings.IndexByte(optionLetters, b)
		default:
			p.options &^= 1 << strings.IndexByte(optionLetters, b)
		}
	}
	return nil, errors.New("a ( is never closed")
}
