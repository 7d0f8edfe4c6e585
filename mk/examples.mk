# The guide and the examples reach their guests with these.
TEST_PACKAGES += curl adb openssh-client

.PHONY: bench-gateway
bench-gateway: test-setup arm64 ## Time the gateway example's boot beside systemd, and its rebuild beside the default image's
	$(GO) test -vet=off -timeout 0 -run '^$$' -bench Gateway -benchtime 5x ./examples

.PHONY: test-reproducible
test-reproducible: test-setup build ## Build the gateway for a 32-bit board twice, once with an empty cache, and compare the bytes
	$(GO) test -vet=off -timeout 0 -run Reproducible ./examples -cold
