# Installing and releasing. docs/installing.md lists the files.

.PHONY: install uninstall dist test-install
# First in its lane: its build uses one core, and should not be the last thing running.
TEST_TARGETS := test-install:cargo $(TEST_TARGETS)

PREFIX ?= /usr/local
LIBDIR ?= $(PREFIX)/lib
DIST_NAME := rsync-posix-$(VERSION)
INSTALLER = PREFIX='$(PREFIX)' LIBDIR='$(LIBDIR)' DESTDIR='$(DESTDIR)' VERSION=$(VERSION) SONAME=$(SONAME) \
	LIB=$(LIB) DETECTOR=$(DETECTOR) EXPLORER=$(EXPLORER) STATIC_LIB=$(STATIC_LIB) INSTALL_PROGRAMS='$(INSTALL_PROGRAMS)' INSTALL_DATA='$(INSTALL_DATA)' \
	packaging/install.sh

install: $(LIB) $(STATIC_LIB) $(EXPLORER)
	@$(INSTALLER) install

uninstall:
	@$(INSTALLER) uninstall

dist:
	@packaging/dist.sh $(DIST_NAME) $(BUILD)/$(DIST_NAME).tar.gz

test-install: all dist
	@c-tests/suites/project/install.sh $(BUILD)/$(DIST_NAME).tar.gz
