# They judge the hash trees, and make the tests' keys.
TEST_PACKAGES += cryptsetup-bin openssl

.PHONY: soak-ota bench-ota fuzz-ota
soak-ota: test-setup build ## Let trials hang, and cut the power CUTS (200) times in system updates; SEED repeats a run
	$(GO) test ./test -count=1 -v -timeout 6h -run 'TestUpdateHangs|TestUpdatePowerCuts' -soak -ota-cuts $(or $(CUTS),200) -seed $(or $(SEED),$(shell date +%s))

bench-ota: test-setup host arm64 ## Time a verified boot beside a plain one, and an install beside dd
	$(GO) test -vet=off -timeout 0 -run '^$$' -bench 'VerifiedBoot|Install' -benchtime 9x ./test

fuzz-ota: ## Fuzz the parsers of vbmeta and of updates, each for FUZZTIME (1m)
	for target in format/avb daemon/ota; do \
		$(GO) test -vet=off -run '^$$' -fuzz . -fuzztime $(or $(FUZZTIME),1m) ./internal/$$target || exit; done
