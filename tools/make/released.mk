# The last release, for tests of compatibility. RELEASED_BUILD=DIR names a build of it to copy.

RELEASED_DIR := $(BUILD)/released
RELEASED_LIB := $(RELEASED_DIR)/lib/librsync.so
RELEASED_SYNCSCOPE := $(RELEASED_DIR)/bin/syncscope

.PHONY: released
TEST_BUILDS += released:released

released: $(RELEASED_LIB)

$(RELEASED_LIB) $(RELEASED_SYNCSCOPE): $(RELEASED_DIR)/%: tools/released.sh
	@CARGO='$(CARGO)' tools/released.sh $(RELEASED_DIR) $*
