# The explorer, which syncscope explore and replay preload, with its tests and its speed.

EXPLORER := $(BUILD)/lib/libsyncscope-explorer.so
EXPLORER_SOURCES := Cargo.toml Cargo.lock $(shell find crates/explorer crates/explorer-protocol -type f)

ALL_TARGETS += explorer
TEST_TARGETS += test-explore
BENCH_TARGETS += bench-explore

.PHONY: explorer test-explore test-explore-long bench-explore

explorer: $(EXPLORER)

$(EXPLORER): $(EXPLORER_SOURCES)
	$(CARGO) build --locked --profile tool --package rsync-posix-explorer --target-dir target
	install -D -m 755 target/tool/libsyncscope_explorer.so $@

# CASE=word runs the cases with that word in their name.
test-explore: $(LIB) $(EXPLORER) $(BUILD)/bin/syncscope
	@CC='$(CC)' CXX='$(CXX)' c-tests/suites/explore/run.sh $(BUILD) '$(CASE)'

# The same with ten times the runs, in other builds and with other seeds.
test-explore-long: $(LIB) $(EXPLORER) $(BUILD)/bin/syncscope
	@LONG=1 CC='$(CC)' CXX='$(CXX)' c-tests/suites/explore/run.sh $(BUILD) '$(CASE)'

bench-explore: $(LIB) $(EXPLORER) $(BUILD)/bin/syncscope
	@CC='$(CC)' CXX='$(CXX)' benches/syncscope/explore.sh $(BUILD)
