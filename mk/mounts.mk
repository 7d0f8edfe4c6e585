.PHONY: soak-storage
soak-storage: test-setup host arm64 ## Boot with a /data that is blank, corrupt, read-only or absent, and grow one through power cuts
	PATH="$$PATH:/usr/sbin:/sbin" out/bin/seinit test test/testdata/storage
