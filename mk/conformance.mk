# The parts of `make conformance` are its prerequisites. Each compares seinit with the tree in ANDROID.
.PHONY: conformance conformance-scenarios conformance-userspace

conformance: conformance-scenarios $(if $(ANDROID),conformance-userspace) ## Compare seinit with the init of the tree ANDROID=DIR, or with every recorded release

conformance-scenarios: test-setup arm64
	$(GO) test -count=1 -timeout 0 -v ./internal/testkit/conformance -scenarios '$(value SCENARIOS)' \
		$(if $(ANDROID),-run TestAgainstAndroid -android "$$(realpath "$(ANDROID)")" $(if $(RECORD),-record),-run TestRecorded -release all)

conformance-userspace: test-setup arm64
	$(GO) test -count=1 -timeout 0 -v ./internal/testkit/conformance -run 'TestUserSpace|TestAfterAndroidsFirstStage' -android "$$(realpath "$(ANDROID)")"
