.PHONY: test-hosts test-kernel
test-hosts: toolchain ## Run make run and make test as a new user of a fresh Debian 13, or of the release DEBIAN; TESTS narrows them
	@mk/install-packages mmdebstrap
	mk/test-hosts $(or $(DEBIAN),trixie) "$(TESTS)"

test-kernel: test-setup ## Boot KERNEL, which is what --kernel takes: the policy must define all its permissions, and let it load firmware
	$(GO) test -vet=off -count=1 -v ./test -run TestKernel -kernel '$(abspath $(or $(KERNEL),$(error give KERNEL=PATH)))'
