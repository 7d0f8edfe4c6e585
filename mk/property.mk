.PHONY: property-cuts
property-cuts: test-setup ## Cut the power at 100 seeded moments during persistent sets; SEED picks them
	$(GO) test -trimpath -count=1 -timeout 0 -v ./test -run TestPropertiesSurvivePowerCuts -property-cuts 100 -property-seed $(or $(SEED),1)
