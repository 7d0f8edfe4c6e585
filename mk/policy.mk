.PHONY: soak-policy
soak-policy: test-setup host arm64 ## Boot with each kind of unusable policy, reload under strain, try bad updates, and cut the power in 30 policy updates
	PATH="$(CURDIR)/out/bin:$$PATH" seinit test test/testdata/policy
	$(GO) test -count=1 -timeout 30m -v -run TestPolicyPowerCuts ./test -policy-cuts 30
