# The guide and the examples reach their guests with these.
TEST_PACKAGES += curl adb
