# Builds the library. Each file in mk/ adds one area's targets.

CARGO ?= cargo
CFLAGS ?= -O2 -g
BUILD := build
SONAME := librsync-posix.so.1
LIB := $(BUILD)/lib/librsync.so
STATIC_LIB := $(BUILD)/lib/librsync.a
C_WARNINGS := -Wall -Wextra -Werror
LINK_RSYNC := -L$(BUILD)/lib -Wl,-rpath,$(abspath $(BUILD)/lib) -lrsync -pthread
LIB_SOURCES := Cargo.toml Cargo.lock build.rs $(shell find src formats -name '*.rs')

ALL_TARGETS := lib
TEST_TARGETS :=
BENCH_TARGETS :=

.DEFAULT_GOAL := all
.PHONY: all lib test bench clean

lib: $(LIB)

$(LIB) $(STATIC_LIB) &: $(LIB_SOURCES)
	$(CARGO) build --release --package rsync-posix --target-dir target
	install -D -m 755 target/release/librsync.so $(LIB)
	install -m 644 target/release/librsync.a $(STATIC_LIB)
	ln -sf librsync.so $(BUILD)/lib/$(SONAME)

include $(sort $(wildcard mk/*.mk))

all: $(ALL_TARGETS)
test: $(TEST_TARGETS)
bench: $(BENCH_TARGETS)

clean:
	rm -rf $(BUILD) target
