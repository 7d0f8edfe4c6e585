.PHONY: bench-inits bench-release
bench-inits: test-setup arm64 ## Time the start of 100 services beside BusyBox's init and systemd
	$(GO) test -vet=off -timeout 0 -run '^$$' -bench OtherInits -benchtime 7x ./internal/host/measure/bench

bench-release: test-setup host arm64 ## Compare the default image's boot and memory with those of another seinit, AGAINST=PROGRAM
	$(GO) test -vet=off -timeout 0 -run '^$$' -bench DefaultImage -benchtime 7x ./internal/host/measure/bench -against '$(abspath $(AGAINST))'
