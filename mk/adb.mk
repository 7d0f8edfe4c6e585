# Debian's adb is the client that adbd is tested with.
TEST_PACKAGES += adb

.PHONY: bench-adb fuzz-adb
bench-adb: test-setup host arm64 ## Time seinit sync beside a rebuild, and push and pull beside the adbd of the Android tree PEER
	$(GO) test -vet=off -timeout 0 -run '^$$' -bench 'ADB|Sync' -benchtime 9x ./test -adb-peer '$(abspath $(PEER))'

fuzz-adb: ## Fuzz adbd's parsers, each for FUZZTIME (1m)
	for target in daemon/adbd daemon/adbd/filesync format/adb; do \
		$(GO) test -vet=off -run '^$$' -fuzz . -fuzztime $(or $(FUZZTIME),1m) ./internal/$$target || exit; done
