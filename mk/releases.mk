.PHONY: releases
releases: test-setup ## Boot the unpacked firmware in ANDROID="DIR...", and fail on a denial that init or ueventd causes; BOARD picks the board
	$(GO) test -trimpath -count=1 -timeout 0 -v ./test -run TestFirmwareBoots -firmware '$(abspath $(or $(ANDROID),$(error give ANDROID=DIR)))' -firmware-board '$(BOARD)'
