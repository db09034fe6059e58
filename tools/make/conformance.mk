# The Open POSIX Test Suite, on glibc and on the library. docs/internals/testing.md explains the variables.

CONFORMANCE_DIR := $(BUILD)/conformance
SUITE ?= $(CONFORMANCE_DIR)/suite

.PHONY: conformance conformance-programs

conformance: $(LIB) conformance-programs
	@c-tests/suites/conformance/run.sh $(CONFORMANCE_DIR)/programs $(CONFORMANCE_DIR)/results $(LIB)

conformance-programs: | $(SUITE)
	@$(MAKE) --no-print-directory $(if $(filter -j%,$(MAKEFLAGS)),,-j$(shell nproc)) \
		-f c-tests/suites/conformance/build.mk SUITE=$(SUITE) OUT=$(CONFORMANCE_DIR)/programs

$(CONFORMANCE_DIR)/suite:
	@tools/require.sh dpkg-source:dpkg-dev
	@c-tests/suites/conformance/fetch.sh $@
