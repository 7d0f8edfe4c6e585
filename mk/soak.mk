.PHONY: soak
soak: test-setup build ## Put init through every fault at length; SEED repeats a run
	$(GO) test ./test -count=1 -v -timeout 6h -run '^TestSoak' -soak -seed $(or $(SEED),$(shell date +%s))
