# The C tests on another glibc. GLIBC is a directory in which one is unpacked, or the name of a release
# of this distribution, whose libc6 is then fetched.

# Debian 13, which has 2.41.
NEWER_GLIBC ?= trixie
# What touches glibc's own bytes, or its way of cancelling a thread.
NEWER_GLIBC_AREAS := mixed cancel

TEST_TARGETS += test-newer-glibc
.PHONY: test-newer-glibc

test-newer-glibc:
	+@$(MAKE) --no-print-directory test-c GLIBC='$(NEWER_GLIBC)' AREA='$(NEWER_GLIBC_AREAS)' ON='glibc library'

ifdef GLIBC
GLIBC_ROOT := $(abspath $(or $(wildcard $(GLIBC)/.),$(BUILD)/glibc/$(GLIBC)))
GLIBC_LOADER = $(or $(firstword $(shell find $(GLIBC_ROOT)/ -type f -name 'ld-linux*.so.*')), \
	$(error $(GLIBC_ROOT) holds no dynamic loader))

# The program names its loader and libraries itself, so they last through an exec. The older kind of
# run path also serves the libraries' own dependencies.
$(C_TEST_BUILD)/%: private override CC += $(GLIBC_FLAGS)
$(C_TEST_BUILD)/%: private override CXX += $(GLIBC_FLAGS)
GLIBC_FLAGS = -Wl,--dynamic-linker=$(GLIBC_LOADER),--disable-new-dtags,-rpath,$(dir $(GLIBC_LOADER))
# Only the newer kind gives way to LD_LIBRARY_PATH, by which this test picks an altered glibc.
$(C_TEST_BUILD)/process/aside: private GLIBC_FLAGS += -Wl,--enable-new-dtags

# Each test process proves that its glibc comes from here.
test-c: export C_TEST_GLIBC := $(GLIBC_ROOT)
test-c: | $(GLIBC_ROOT)

$(GLIBC_ROOT):
	@tools/fetch-glibc.sh '$(GLIBC)' $@
endif
