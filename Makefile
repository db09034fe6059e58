# Builds the library. Each file in tools/make/ adds one area's targets to the lists below.

CARGO ?= cargo
CFLAGS ?= -O2 -g
BUILD := build
VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
SONAME := librsync-posix.so.1
LIB := $(BUILD)/lib/librsync.so
DETECTOR := $(BUILD)/lib/rsync-posix/librsync_detector.so
STATIC_LIB := $(BUILD)/lib/librsync.a
C_WARNINGS := -Wall -Wextra -Werror
LINK_RSYNC := -L$(BUILD)/lib -Wl,-rpath,$(abspath $(BUILD)/lib) -lrsync -pthread
# Fewer copies of code save about 60 KB. A threshold of 25, or opt-level s, slows the record table by a fifth.
LIB_RUSTFLAGS := -Cno-vectorize-loops $(addprefix -Cllvm-args=-,inline-threshold=45 inlinehint-threshold=325 \
	align-loops=1 unroll-runtime=false unroll-threshold-default=40 tail-dup-placement=false)
LIB_SOURCES := Cargo.toml Cargo.lock build.rs src/layout.ld $(shell find src crates/task crates/formats crates/detector* -name '*.rs')

ALL_TARGETS := lib
# Suites, which `make test` runs in turn. TARGET:LANE is one that mostly compiles, and may run beside
# them: see tools/run-suites.sh. Those that share a folder of cargo's share a lane.
TEST_TARGETS :=
# What suites share is built first, in the same form. Cargo locks each profile's folder apart.
TEST_BUILDS := lib syncscope:tool
# What the suites ask tools/require.sh for, so that one installation at the start serves them all.
TEST_TOOLS = g++ pkg-config cmake jq dot:graphviz objcopy:binutils script:bsdutils setpriv:util-linux \
	faketime valgrind Zydis/Zydis.h:libzydis-dev $(shell c-tests/suites/programs/run.sh --needs)
# Suites whose input is absent, which the summary names as not run.
UNAVAILABLE_TESTS :=
BENCH_TARGETS :=
# Files for $(PREFIX)/bin, and SOURCE:PATH pairs for $(PREFIX)/share.
INSTALL_PROGRAMS :=
INSTALL_DATA :=

.DEFAULT_GOAL := all
.DELETE_ON_ERROR:
.PHONY: all lib test bench clean

lib: $(LIB) $(STATIC_LIB)

$(LIB): $(LIB_SOURCES)
	@command -v $(firstword $(CARGO)) >/dev/null || { echo 'cargo is not on PATH: install Rust first.' >&2; exit 1; }
	$(CARGO) rustc --locked --release --package rsync-posix --lib --target-dir target -- $(LIB_RUSTFLAGS)
	$(CARGO) build --locked --release --package rsync-posix-detector-module --target-dir target
	install -D -m 755 target/release/librsync_detector.so $(DETECTOR)
	install -D -m 755 target/release/librsync.so $(LIB)
	ln -sf librsync.so $(BUILD)/lib/$(SONAME)

# Others link the archive, so it cannot align only its hot functions as src/layout.ld does.
$(STATIC_LIB): $(LIB_SOURCES) | $(LIB)
	$(CARGO) rustc --locked --profile archive --package rsync-posix --lib --crate-type staticlib --features archive \
		--target-dir target -- -Cllvm-args=-align-all-functions=6
	install -m 644 target/archive/librsync.a $@

include $(sort $(wildcard tools/make/*.mk))

all: $(ALL_TARGETS)

install: $(INSTALL_PROGRAMS) $(foreach pair,$(INSTALL_DATA),$(firstword $(subst :, ,$(pair))))

# A missing tool or a failed build of the last release fails only the suites that need it.
test:
	-@tools/require.sh $(TEST_TOOLS)
	-+@MAKE='$(MAKE)' tools/run-suites.sh $(TEST_BUILDS)
	+@$(MAKE) -s all
	+@MAKE='$(MAKE)' UNAVAILABLE='$(UNAVAILABLE_TESTS)' tools/run-suites.sh $(TEST_TARGETS)

# One at a time even under -j, or they would measure each other.
bench:
	+@for target in $(BENCH_TARGETS); do $(MAKE) --no-print-directory $$target || exit; done

clean:
	rm -rf $(BUILD) target
