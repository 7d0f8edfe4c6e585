# Installation. seinit finds the guest programs from its own place, so the tree
# works wherever it is put.

PREFIX ?= $(if $(filter 0,$(shell id -u)),/usr/local,$(HOME)/.local)
# A shell leaves the tilde of PREFIX=~/.local to us, unless it is bash.
prefix  = $(if $(filter ~/%,$(firstword $(PREFIX))),$(HOME)$(patsubst ~/%,/%,$(PREFIX)),$(PREFIX))
DIST    = seinit-$(VERSION)-linux-$(shell $(GO) env GOHOSTARCH)

# The sources that the manual links to are installed beside it.
LINKED  = $(sort $(shell grep -ohP '\]\x28\.\./\K[\w./-]+' docs/*.md))

.PHONY: install dist test-install

# $(call install-tree,DIR)
define install-tree
	install -D -m 755 out/bin/seinit "$(1)/bin/seinit"
	for arch in $(ARCHES); do \
		install -D -m 755 -t "$(1)/lib/seinit/$$arch" $(addprefix out/$$arch/,$(GUEST_PROGRAMS)) || exit; \
	done
	umask 022 && cp -R --no-preserve=mode out/licenses "$(1)/lib/seinit"
	install -D -m 644 -t "$(1)/share/doc/seinit" README.md CHANGELOG.md LICENSE
	install -D -m 644 -t "$(1)/share/doc/seinit/docs" docs/*.md
	umask 022 && cp -R --parents --no-preserve=mode $(LINKED) "$(1)/share/doc/seinit"
	$(call install-completion,bash,$(1)/share/bash-completion/completions,seinit)
	$(call install-completion,zsh,$(1)/share/zsh/site-functions,_seinit)
	$(call install-completion,fish,$(1)/share/fish/vendor_completions.d,seinit.fish)
endef

# $(call install-completion,SHELL,DIR,FILE)
install-completion = umask 022 && mkdir -p "$(2)" && out/bin/seinit completion $(1) >"$(2)/$(3)"

# `make && sudo make install` takes what the user built, since root may have no Go.
install: $(if $(and $(SUDO_USER),$(wildcard out/$(lastword $(ARCHES))/init)),,build) ## Install under PREFIX: ~/.local, or /usr/local for root
	@$(call install-tree,$(DESTDIR)$(prefix))
	@echo "Installed $(DESTDIR)$(prefix)/bin/seinit"
	@[ -n "$(DESTDIR)" ] || [ "$$(command -v seinit)" -ef "$(prefix)/bin/seinit" ] || \
		echo "To use it by name: export PATH=\"$$(cd "$(prefix)/bin" && pwd):\$$PATH\""

dist: build ## Pack the installed tree as out/dist/*.tar.gz
	rm -rf out/dist
	@$(call install-tree,out/dist/tree)
	tar -C out/dist/tree --sort=name --owner=0 --group=0 --numeric-owner --mtime=@1230768000 \
		-cf out/dist/$(DIST).tar bin lib share
	gzip -n out/dist/$(DIST).tar
	rm -r out/dist/tree

test-install: setup ## Install the last commit both ways, and run it as a new user with an empty cache
	mk/test-install
