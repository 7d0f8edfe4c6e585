.PHONY: test-boards
test-boards: test-setup build ## Boot and update each real board through its own loader, as far as the host's QEMU can
	$(GO) test ./test -count=1 -v -timeout 2h -run 'TestBoard|TestBananaPi|TestRaspberryPi|TestUDOO' -boards
