# They judge the hash trees, and make the tests' keys.
TEST_PACKAGES += cryptsetup-bin openssl

.PHONY: soak-ota bench-ota fuzz-ota
soak-ota: test-setup build ## Let trials hang, and cut the power CUTS (200) times in system updates, and in resets and changes of key; SEED repeats a run, and BOARD is that of the updates
	$(GO) test ./test -count=1 -v -timeout 6h -run 'TestUpdateHangs|TestUpdatePowerCuts|TestLifePowerCuts' -soak -ota-board $(or $(BOARD),qemu-arm64) -ota-cuts $(or $(CUTS),200) -seed $(or $(SEED),$(shell date +%s))

bench-ota: test-setup host arm64 ## Time a verified boot beside a plain one, and an install beside dd
	$(GO) test -vet=off -timeout 0 -run '^$$' -bench 'VerifiedBoot|Install' -benchtime 9x ./test

fuzz-ota: ## Fuzz the parsers of vbmeta and of updates, each for FUZZTIME (1m)
	for target in format/avb daemon/ota; do \
		$(GO) test -vet=off -run '^$$' -fuzz . -fuzztime $(or $(FUZZTIME),1m) ./internal/$$target || exit; done

RELEASE := cfd7a4a
.PHONY: test-upgrade
test-upgrade: test-setup build ## Update a device that the last release has flashed
	[ -d out/$(RELEASE) ] || { mkdir out/$(RELEASE) && git archive $(RELEASE) | tar -x -C out/$(RELEASE); }
	$(MAKE) -C out/$(RELEASE) build
	$(GO) test ./test -count=1 -v -timeout 30m -run TestUpgrade -released '$(CURDIR)/out/$(RELEASE)/out/bin/seinit'

.PHONY: test-life
test-life: test-setup host arm64 ## Take the gateway from the factory through three updates to its reset, as docs/device-life.md does
	@mk/install-packages python3
	$(GO) test ./examples -count=1 -v -timeout 60m -run TestLife -life
