# Run `make help` for the targets. Files in mk/ add their own, and may add the
# Debian packages that their tests need to TEST_PACKAGES.

GO      ?= go
TESTS   ?= ./...
ARCHES  ?= arm64 arm
VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo unknown)

export CGO_ENABLED := 0
# The tests make about a hundred images and saved machines.
test: export SEINIT_CACHE_LIMIT ?= 8GiB
# Some call mke2fs and its kin, which a user's PATH lacks.
test: export PATH := $(PATH):/usr/sbin:/sbin
# One set of flags for every go command, so that they share what they compile.
export GOFLAGS += -trimpath -buildvcs=false

GUEST_GO = GOOS=linux GOARM=7 $(GO)

GUEST_PROGRAMS := $(filter-out seinit,$(notdir $(wildcard cmd/*)))

HOST_PACKAGES := qemu-system-arm m4 checkpolicy secilc e2fsprogs mtools
TEST_PACKAGES := fdisk dosfstools device-tree-compiler

.DEFAULT_GOAL := build
include $(wildcard mk/*.mk)

.PHONY: build toolchain host $(ARCHES) run setup test-setup test clean help

build: host $(ARCHES) ## Build seinit and the guest programs into out/

toolchain:
	@$(GO) list -m >/dev/null || { \
		echo "seinit needs Go $$(sed -n 's/^go //p' go.mod) or later, from https://go.dev/dl/" >&2; exit 1; }

host: toolchain
	$(GO) build -ldflags '-s -X main.version=$(VERSION)' -o out/bin/ ./cmd/seinit

# A release image comes with the licences of what is compiled into the guest programs.
out/licenses: go.sum LICENSE mk/gather-licenses
	@mk/gather-licenses $@ $(addprefix ./cmd/,$(GUEST_PROGRAMS))

$(ARCHES): toolchain out/licenses
	GOARCH=$@ $(GUEST_GO) build -ldflags -s -o out/$@/ $(addprefix ./cmd/,$(GUEST_PROGRAMS))

run: setup host arm64 $(if $(findstring --board,$(ARGS)),$(ARCHES)) ## Boot to a shell in QEMU; ARGS are passed to `seinit run`
	out/bin/seinit run $(ARGS)

setup: ## Install the host packages that seinit needs
	@mk/install-packages $(HOST_PACKAGES)

test-setup:
	@mk/install-packages $(HOST_PACKAGES) $(TEST_PACKAGES)

test: test-setup build ## Run the tests, those in QEMU included, and list any that are skipped; TESTS narrows them
	$(GO) run ./internal/testkit/testreport $(GO) test -json -vet=off -timeout 60m $(TESTS)

clean: ## Remove out/
	rm -rf out

help: ## List the targets
	@sed -n 's/^\([a-z-]*\):.*## /\1\t/p' $(MAKEFILE_LIST) | sort | expand -t 20
