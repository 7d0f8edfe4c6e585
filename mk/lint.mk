LINT_VERSION := 2.15.0
LINT_DIR     := $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/seinit/golangci-lint-$(LINT_VERSION)
# Not :=, so that other targets do not wait for the linter to say its version.
LINT          = $(shell golangci-lint version 2>/dev/null | grep -qF 'version $(LINT_VERSION) ' \
                  && echo golangci-lint || echo "$(LINT_DIR)/golangci-lint")

.PHONY: lint linter cross

linter: toolchain
	@command -v "$(LINT)" >/dev/null || { \
		echo "Installing golangci-lint $(LINT_VERSION)" >&2; \
		GOBIN="$(LINT_DIR)" $(GO) install -ldflags -s github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v$(LINT_VERSION); }

lint: linter ## Run golangci-lint, which includes go vet for the host
	"$(LINT)" run ./...

cross: toolchain ## Build and vet every package for each ARM
	for arch in $(ARCHES); do GOARCH=$$arch $(GUEST_GO) build ./... && GOARCH=$$arch $(GUEST_GO) vet ./... || exit; done
