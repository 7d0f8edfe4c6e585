APIDIFF_VERSION := v0.0.0-20261211212107-2c960c75c82f
APIDIFF_DIR     := $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/seinit/apidiff-$(APIDIFF_VERSION)
# What `apidiff -m -w` wrote for the release, without the internal packages.
RELEASED_API    := internal/testkit/released/testdata/api.zip

.PHONY: api
api: toolchain ## Check that the released Go API is still there
	@[ -x "$(APIDIFF_DIR)/apidiff" ] || GOBIN="$(APIDIFF_DIR)" $(GO) install golang.org/x/exp/cmd/apidiff@$(APIDIFF_VERSION)
	@said=$$("$(APIDIFF_DIR)/apidiff" -m -incompatible $(RELEASED_API) $$($(GO) list -m) 2>&1) || { echo "$$said" >&2; exit 1; }; \
	if echo "$$said" | grep -v -e '^Ignoring internal package' -e '^$$'; then echo "The released Go API has changed." >&2; exit 1; fi
