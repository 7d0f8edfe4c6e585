package pcre

import "slices"

// A span is what a group has matched.
type span struct {
	text string
	set  bool
}

type matcher struct {
	*Regexp
	text         string
	spans        []span
	steps, depth int
}

// match tries each way in which n matches at pos, until rest accepts where one ends.
func (m *matcher) match(n *node, pos int, rest func(end int) bool) bool {
	if m.steps++; m.steps > MaxSteps || m.depth == maxDepth {
		m.steps = MaxSteps + 1
		return false
	}
	m.depth++
	defer func() { m.depth-- }()
	switch n.kind {
	case oneByte:
		return m.takes(n, pos) && rest(pos+1)
	case sequence:
		return m.sequence(n.subs, pos, rest)
	case choice:
		return slices.ContainsFunc(n.subs, func(sub *node) bool { return m.match(sub, pos, rest) })
	case repeat:
		if n.subs[0].kind == oneByte {
			return m.repeatByte(n, pos, rest)
		}
		return m.repeat(n, 0, pos, rest)
	case capture:
		return m.match(n.subs[0], pos, func(end int) bool {
			old := m.spans[n.group]
			m.spans[n.group] = span{m.text[pos:end], true}
			ok := rest(end)
			m.spans[n.group] = old
			return ok
		})
	case atomic:
		return m.once(n.subs[0], pos, rest)
	case look:
		return pos >= n.min && m.once(n.subs[0], pos-n.min, func(int) bool { return rest(pos) })
	case not:
		return !m.match(n.subs[0], pos, func(int) bool { return true }) && rest(pos)
	case anchor:
		return n.holds(m.text, pos) && rest(pos)
	case reference:
		s := m.spans[n.group]
		end := pos + len(s.text)
		return s.set && end <= len(m.text) && same(m.text[pos:end], s.text, n.fold) && rest(end)
	case call:
		outside := m.snapshot()
		return m.match(m.groups[n.group], pos, func(end int) bool { return m.with(outside, end, rest) })
	case isSet:
		return m.spans[n.group].set && rest(pos)
	case condition:
		held := false
		return m.once(n.subs[0], pos, func(int) bool { held = true; return m.match(n.subs[1], pos, rest) }) ||
			!held && m.match(n.subs[2], pos, rest)
	}
	return false
}

func (m *matcher) takes(n *node, pos int) bool { return pos < len(m.text) && n.set.Has(m.text[pos]) }

func (m *matcher) sequence(subs []*node, pos int, rest func(int) bool) bool {
	for ; len(subs) > 0 && subs[0].kind == oneByte; subs, pos = subs[1:], pos+1 {
		if m.steps++; !m.takes(subs[0], pos) {
			return false
		}
	}
	if len(subs) == 0 {
		return rest(pos)
	}
	return m.match(subs[0], pos, func(end int) bool { return m.sequence(subs[1:], end, rest) })
}

func (m *matcher) repeatByte(n *node, pos int, rest func(int) bool) bool {
	most := 0
	for most != n.max && m.takes(n.subs[0], pos+most) {
		most++
	}
	m.steps += most
	for i := 0; i <= most-n.min && m.steps <= MaxSteps; i++ {
		if n.lazy && rest(pos+n.min+i) || !n.lazy && rest(pos+most-i) {
			return true
		}
	}
	return false
}

func (m *matcher) repeat(n *node, count, pos int, rest func(int) bool) bool {
	enough := count >= n.min
	if enough && n.lazy && rest(pos) {
		return true
	}
	again := func(end int) bool {
		if end == pos && n.max == unbounded && count+1 >= n.min { // it would go round for ever
			return rest(end)
		}
		return m.repeat(n, count+1, end, rest)
	}
	return count != n.max && m.match(n.subs[0], pos, again) || enough && !n.lazy && rest(pos)
}

// once is match that does not come back for another way if rest refuses the first.
func (m *matcher) once(n *node, pos int, rest func(int) bool) bool {
	var spans []span
	return m.match(n, pos, func(end int) bool { pos, spans = end, m.snapshot(); return true }) && m.with(spans, pos, rest)
}

func (m *matcher) snapshot() []span {
	m.steps += len(m.spans)
	return slices.Clone(m.spans)
}

// with calls rest while the groups have the given spans.
func (m *matcher) with(spans []span, pos int, rest func(int) bool) bool {
	old := m.spans
	m.spans = spans
	ok := rest(pos)
	m.spans = old
	return ok
}

func same(a, b string, fold bool) bool {
	for i := range len(a) {
		if a[i] != b[i] && (!fold || !isLetter(a[i]) || a[i]^b[i] != caseBit) {
			return false
		}
	}
	return true
}

func atStart(_ string, pos int) bool      { return pos == 0 }
func atVeryEnd(text string, pos int) bool { return pos == len(text) }
func atEnd(text string, pos int) bool     { return pos == len(text) || text[pos:] == "\n" }
func atLineEnd(text string, pos int) bool { return pos == len(text) || text[pos] == '\n' }

func atLineStart(text string, pos int) bool {
	return pos == 0 || pos < len(text) && text[pos-1] == '\n'
}

func inWord(text string, pos int) bool {
	return pos >= 0 && pos < len(text) && (isLetter(text[pos]) || isDigit(text[pos]) || text[pos] == '_')
}

func atBoundary(text string, pos int) bool { return inWord(text, pos-1) != inWord(text, pos) }
