package denials

// opensIP reports whether d is a step that every user of IP sockets takes.
func opensIP(d *Denial) bool {
	if d.Class != "tcp_socket" && d.Class != "udp_socket" {
		return false
	}
	switch d.targetType() {
	case d.domain():
		return d.onlyWants("create", "bind", "connect", "listen", "accept", "getattr", "getopt", "setopt", "read", "write", "shutdown")
	case "port", "node":
		return d.onlyWants("name_bind", "name_connect", "node_bind")
	}
	return false
}

// network answers the use of IP sockets with the macro that covers all its steps.
func (doc *doctor) network(d *Denial) bool {
	if doc.networked == nil {
		doc.networked = map[string]bool{}
		for _, e := range doc.log.Denials {
			// A UDP socket that is never bound or connected serves only for ioctls.
			if opensIP(e) && (e.Class == "tcp_socket" || !e.onlyWants("create", "getattr", "getopt", "setopt")) {
				doc.networked[e.domain()] = true
			}
		}
	}
	domain := d.domain()
	// Servers read the kernel's limits as they listen.
	readsLimits := d.targetType() == "proc_net" && d.Class != "lnk_file" && d.onlyWants("search", "open", "read", "getattr") && !hasCategories(d.Source)
	// The C library lists the addresses as it looks a name up. Only seinit's own macro is known to cover all of that.
	listsAddresses := d.Class == "netlink_route_socket" && d.onlyWants("create", "bind", "getattr", "read", "write", "nlmsg_read") && doc.isOwnPolicy()
	if !opensIP(d) && !readsLimits && !listsAddresses || !doc.networked[domain] || !doc.hasAttribute("netdomain") || doc.Policy != nil && doc.Policy.Is(domain, "netdomain") {
		return false
	}
	if forbids(doc.assertions, domain, domain, "tcp_socket", "create") || forbids(doc.assertions, domain, domain, "udp_socket", "create") {
		return false
	}
	g, _ := doc.group(d, MissingRule, domain+" network", "No rule lets %s use the network.", domain)
	doc.answer(g, d, d.targetType(), "net_domain("+domain+")")
	return true
}

// multipathSocket explains a connection that has the kernel's label.
func (doc *doctor) multipathSocket(d *Denial) bool {
	if d.Class != "tcp_socket" || d.targetType() != "kernel" || d.domain() == "kernel" {
		return false
	}
	g, _ := doc.group(d, WrongLabel, "multipath", "A connection that %s accepted is labelled kernel, as Linux before 6.4 labels those of Multipath TCP.", d.domain())
	g.note("Add no rule. Go asks for Multipath TCP whenever it listens: give the service \"setenv GODEBUG multipathtcp=0\", or write 0 to /proc/sys/net/mptcp/enabled.")
	return true
}
