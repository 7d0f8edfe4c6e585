.PHONY: bench-resume
bench-resume: test-setup build ## Time resumed runs, a first run and 50 scripts beside the same with --cold
	$(GO) test -vet=off -timeout 0 -run '^$$' -bench 'Resume/(Repeated|First)' -benchtime 11x ./test
	$(GO) test -vet=off -timeout 0 -run '^$$' -bench Resume/FiftyScripts -benchtime 1x ./test
