.PHONY: bench-inits
bench-inits: test-setup arm64 ## Time the start of 100 services beside BusyBox's init and systemd
	$(GO) test -vet=off -timeout 0 -run '^$$' -bench OtherInits -benchtime 7x ./internal/host/measure/bench

.PHONY: bench-services
bench-services: test-setup arm64 ## Time 1,000 services in a chain and side by side, beside 100
	$(GO) test -vet=off -timeout 0 -run '^$$' -bench ManyServices -benchtime 3x ./test
