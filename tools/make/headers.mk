# The C headers, which are generated from src/ffi and committed.

.PHONY: headers test-headers
TEST_TARGETS += test-headers:cargo
GENERATE_HEADERS := $(CARGO) run --locked --quiet --package rsync-posix-header-generator --target-dir target -- src/ffi

headers:
	$(GENERATE_HEADERS) include

test-headers: $(LIB)
	$(GENERATE_HEADERS) $(BUILD)/fresh-headers
	@diff -ru include $(BUILD)/fresh-headers || { echo 'The headers are stale: run make headers.'; exit 1; }
	c-tests/suites/project/headers.sh $(LIB)
