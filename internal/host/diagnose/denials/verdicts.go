package denials

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/seinit/seinit/internal/format/binpolicy"
)

// decisions asks the policy about each permission. It is empty without one.
func (doc *doctor) decisions(d *Denial) (out []binpolicy.Decision) {
	if doc.Policy == nil {
		return nil
	}
	source, err1 := doc.Policy.ParseContext(d.Source)
	target, err2 := doc.Policy.ParseContext(d.Target)
	if err1 != nil || err2 != nil {
		return nil
	}
	for _, perm := range d.Permissions {
		decision := doc.Policy.Decide(source, target, d.Class, perm)
		if n, ok := d.ioctl(); ok && perm == "ioctl" && decision.Verdict == binpolicy.Allowed &&
			!doc.Policy.AllowsIoctl(d.domain(), d.targetType(), d.Class, n) {
			decision = binpolicy.Decision{Verdict: binpolicy.NoRule}
		}
		out = append(out, decision)
	}
	return out
}

func (d *Denial) ioctl() (uint16, bool) {
	n, err := strconv.ParseUint(d.Ioctl, 0, 16)
	return uint16(n), err == nil
}

// undefined explains the denial of a permission that is newer than the policy. The
// tree's policy shows that, and so do the lines that the kernel logs as it loads one.
func (doc *doctor) undefined(d *Denial) bool {
	decisions := doc.decisions(d)
	for i, perm := range d.Permissions {
		said := slices.IndexFunc(doc.log.Failures, func(f *Failure) bool {
			return strings.HasSuffix(f.Text, notDefined) && (slices.Equal(f.parts, []string{perm, d.Class}) || slices.Equal(f.parts, []string{d.Class}))
		})
		if said < 0 && (decisions == nil || decisions[i].Verdict != binpolicy.Undefined) {
			continue
		}
		g, fresh := doc.group(d, Undefined, d.Class+" "+perm, "The policy does not define the permission %s of the class %s, so it is always denied, and no rule can name it.", perm, d.Class)
		if fresh && said >= 0 {
			g.Failures = append(g.Failures, doc.log.Failures[said])
		}
		g.note("The kernel is probably newer than the policy. Use a seinit, or an Android release, whose access_vectors has the permission, or an older kernel.")
		if said < 0 {
			g.note("If the log is from another system, give that system's tree as --root, or none.")
		}
		return true
	}
	return false
}

// otherPolicy sets aside a denial that the tree's policy cannot have caused.
func (doc *doctor) otherPolicy(d *Denial) bool {
	if doc.Policy == nil {
		return false
	}
	var reason string
	for _, context := range []string{d.Target, d.Source} {
		if _, err := doc.Policy.ParseContext(context); err != nil {
			reason = fmt.Sprintf("%s is not valid here: %v", context, err)
		}
	}
	if reason == "" {
		return false
	}
	g, _ := doc.group(d, OtherPolicy, "", "These denials name what the tree's policy does not define.")
	g.note("If the log is from another system, give that system's tree as --root, or none.")
	if len(g.Notes) < 10 {
		g.note("%s.", reason)
	}
	return true
}

func (doc *doctor) alreadyAllowed(d *Denial) bool {
	decisions := doc.decisions(d)
	var rests []binpolicy.Setting
	for _, decision := range decisions {
		if decision.Verdict != binpolicy.Allowed {
			return false
		}
		rests = append(rests, decision.Booleans...)
	}
	switch {
	case decisions == nil:
		return false
	case rests != nil:
		g, _ := doc.group(d, Boolean, settings(rests), "The policy allows this with its booleans as loaded, so one was changed on the device.")
		g.note("Set them back: setsebool %s", settings(rests))
	default:
		g, _ := doc.group(d, AlreadyAllowed, "", "The tree's policy already allows these.")
		g.note("The log is older than the tree, or the device runs another policy.")
	}
	return true
}

// settings writes booleans as the arguments of setsebool.
func settings(list []binpolicy.Setting) string {
	var words []string
	for _, s := range list {
		words = appendNew(words, s.Name+map[bool]string{true: "=1", false: "=0"}[s.Value])
	}
	return strings.Join(words, " ")
}

// refusedDespiteRule explains the denials that no new allow rule would mend.
func (doc *doctor) refusedDespiteRule(d *Denial) bool {
	var found binpolicy.Decision
	for _, decision := range doc.decisions(d) {
		if decision.Verdict == binpolicy.NoRule && decision.Constraint != "" && !isGeneric(d.targetType()) {
			kind := map[bool]Kind{true: MLS, false: Constraint}[decision.MLS]
			g, _ := doc.group(d, kind, d.Source+" "+d.Target+" "+d.Class, "No rule gives %s this access to %s, and a constraint would refuse it too.", d.Source, d.Target)
			g.note("A rule alone is not enough. The constraint: %s", decision.Constraint)
			return true
		}
		if decision.Verdict == binpolicy.NoRule {
			return false
		}
		if decision.Verdict != binpolicy.Allowed {
			found = decision
		}
	}
	pair := d.Source + " " + d.Target + " " + d.Class
	switch {
	case found.Verdict == binpolicy.BooleanOff:
		change := settings(found.Booleans)
		g, _ := doc.group(d, Boolean, change, "A rule allows this, but only with the booleans set to %s.", change)
		g.note("Add no rule. Run \"setsebool %s\", or change the default in the policy's bool statement.", change)
	case found.Verdict == binpolicy.Constrained && found.MLS:
		g, _ := doc.group(d, MLS, pair, "A rule allows this, but an MLS constraint keeps %s from %s.", d.Source, d.Target)
		g.note("No allow rule helps. Give the object the level of the process, or pass the data through a service that both may use.")
		g.note("The constraint: %s", found.Constraint)
	case found.Verdict == binpolicy.Constrained:
		g, _ := doc.group(d, Constraint, pair, "A rule allows this, but a constraint keeps %s from %s.", d.Source, d.Target)
		g.note("No allow rule helps. The constraint: %s", found.Constraint)
	case found.Verdict == binpolicy.RoleChange:
		doc.group(d, Constraint, pair, "A rule allows this, but no role rule lets %s change to the role of %s.", d.Source, d.Target)
	case found.Verdict == binpolicy.Bounded:
		doc.group(d, Constraint, pair, "A rule allows this, but %s is bounded by %s, which lacks the access.", d.domain(), found.Bound)
	default:
		return false
	}
	return true
}

// missingRule takes every denial that has no better explanation.
func (doc *doctor) missingRule(d *Denial) bool {
	target := d.targetType()
	if target == d.domain() {
		target = "itself"
	}
	g, _ := doc.group(d, MissingRule, d.domain()+" "+target, "No rule gives %s this access to %s.", d.domain(), target)
	if line := usualMacro(d); line != "" && doc.objectionTo(g, line).text == "" {
		doc.answer(g, d, d.targetType(), line)
	} else {
		doc.allow(g, d, d.targetType())
	}
	if doc.Policy == nil && d.onFile() && hasCategories(d.Target) && levelOf(d.Target) != levelOf(d.Source) {
		g.note("The levels differ (%s and %s), so an MLS constraint may be the cause instead; --root tells.", levelOf(d.Source), levelOf(d.Target))
	}
	if typ := d.targetType(); d.Class == "file" && strings.HasSuffix(typ, "_data_file") && !isGeneric(typ) && doc.isUsed(typ, "file", d.domain(), "write", "append") &&
		!doc.Policy.Allows(d.domain(), typ, "file", "open") {
		g.note("That holds for every file of the type, which another daemon writes. If it needs only some, move those to a subfolder, which then gets a type of its own.")
	}
	if d.Class == "file" && d.wants("entrypoint") {
		g.note("If the program is not meant to run as %s, correct the service's seclabel instead.", d.domain())
	}
	return true
}

// usualMacro returns the macro for a use that has several steps, of which d is one, or "".
func usualMacro(d *Denial) string {
	domain, target := d.domain(), d.targetType()
	switch {
	case d.Class == "file" && target == "sysfs_wake_lock" && d.wants("write", "append") && d.onlyWants("write", "append", "open", "read", "getattr"):
		return "wakelock_use(" + domain + ")"
	case d.Class == "binder" && d.wants("call") && d.onlyWants("call", "transfer") && !strings.HasSuffix(target, "servicemanager"):
		return "binder_call(" + domain + ", " + target + ")"
	// A permissive kernel has gone on to log the files.
	case d.Class == "dir" && strings.HasPrefix(target, "sysfs_") && !d.Permissive && d.onlyWants("search", "read", "open", "getattr"):
		return "r_dir_file(" + domain + ", " + target + ")"
	}
	return ""
}

func levelOf(context string) string {
	if parts := strings.SplitN(context, ":", 4); len(parts) == 4 {
		return parts[3]
	}
	return ""
}

func hasCategories(context string) bool { return strings.Contains(levelOf(context), ":") }
