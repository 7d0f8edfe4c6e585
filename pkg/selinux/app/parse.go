package app

import (
	"errors"
	"fmt"
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/seinit/seinit/internal/format/ids"
	"github.com/seinit/seinit/pkg/source"
)

// MaxRules is the largest number of rules in a tree.
const MaxRules = 20000

type parser struct {
	rules    []rule
	problems source.Problems
	lines    int
}

func (p *parser) parse(name, text string) {
	partition, _, _ := strings.Cut(path.Base(name), "_")
	for pos, line := range source.Lines(name, text) {
		if p.lines++; p.lines > MaxRules {
			p.problems.Errorf(pos, "syntax", "more than the limit of %d rules", MaxRules)
			return
		}
		words := source.AppendFields(nil, line)
		if i := slices.IndexFunc(words, func(w string) bool { return w[0] == '#' }); i >= 0 {
			words = words[:i]
		}
		// These are assertions for Android's build, which strips them.
		if strings.EqualFold(words[0], "neverallow") {
			continue
		}
		r := rule{pos: pos, vendor: partition == "vendor" || partition == "odm" || partition == "nonplat"}
		if err := r.read(words); err != nil {
			p.problems.Errorf(pos, "syntax", "%v", err)
		} else if r.name != "" && r.wanted&privileged == 0 && (r.seinfo == "" || r.seinfo == "default") {
			p.problems.Errorf(pos, "seapp", "name=%s needs a seinfo other than default, or isPrivApp=true: any app can take a name", r.name)
		} else {
			p.rules = append(p.rules, r)
		}
	}
}

func (p *parser) finish() *Contexts {
	type key struct {
		selectors
		vendor bool
	}
	c := &Contexts{users: new(ids.Table), firstIsolated: ids.FirstIsolated}
	seen := make(map[key]source.Pos, len(p.rules))
	for _, r := range p.rules {
		if first, ok := seen[key{r.selectors, r.vendor}]; ok {
			p.problems.Errorf(r.pos, "seapp", "the rule at %s has the same selectors", first)
			continue
		}
		seen[key{r.selectors, r.vendor}] = r.pos
		c.rules = append(c.rules, r)
		c.hasSandbox = c.hasSandbox || r.user == "_sdksandbox"
		if r.named&v2 != 0 { // Android 8 and 9
			c.firstIsolated = 99000
		}
	}
	slices.SortStableFunc(c.rules, byPrecedence)
	return c
}

func (r *rule) read(words []string) error {
	r.named = falseByDefault
	var seen []string
	for _, word := range words {
		if err := source.StrayInContext(word); err != nil {
			return err
		}
		key, value, _ := strings.Cut(word, "=")
		if value == "" {
			return fmt.Errorf("%q is not KEY=VALUE", word)
		}
		if slices.Contains(seen, strings.ToLower(key)) {
			return fmt.Errorf("%s is given twice", key)
		}
		seen = append(seen, strings.ToLower(key))
		if err := r.set(key, value); err != nil {
			return fmt.Errorf("%q: %w", word, err)
		}
	}
	if r.domain == "" && r.dataType == "" {
		return errors.New("the rule gives neither a domain nor a type")
	}
	return nil
}

func (r *rule) set(key, value string) (err error) {
	lower := strings.ToLower(value)
	for _, t := range traitNames {
		if strings.EqualFold(key, t.selector) {
			r.named |= t.trait
			if lower == "true" {
				r.wanted |= t.trait
			}
			return oneOf(lower, "true", "false")
		}
	}
	switch strings.ToLower(key) {
	case "user":
		r.user = pattern(lower)
	case "seinfo":
		r.seinfo = lower
		return noColon(value)
	case "name":
		r.name = pattern(lower)
	case "path":
		r.path = pattern(value)
	case "sebool":
		r.boolean = value
	case "mintargetsdkversion":
		if r.minSDK, err = strconv.Atoi(value); err != nil || r.minSDK < 0 {
			return errors.New("want a number, 0 or more")
		}
	case "domain":
		r.domain = value
		return noColon(value)
	case "type":
		r.dataType = value
		return noColon(value)
	case "level":
		r.level = value
	case "levelfrom":
		r.levelFrom = lower
		return oneOf(lower, "none", "app", "user", "all")
	case "levelfromuid": // the older spelling of levelFrom=app
		if lower == "true" {
			r.levelFrom = "app"
		}
		return oneOf(lower, "true", "false")
	default:
		return errors.New("no such selector or output")
	}
	return nil
}

func oneOf(value string, choices ...string) error {
	if !slices.Contains(choices, value) {
		return errors.New("want " + strings.Join(choices, " or "))
	}
	return nil
}

func noColon(value string) error {
	if strings.Contains(value, ":") {
		return errors.New("want a plain name, with no colon")
	}
	return nil
}
