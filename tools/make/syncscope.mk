# The syncscope command, its tests and its cost.

SYNCSCOPE := $(BUILD)/bin/syncscope
SYNCSCOPE_SOURCES := Cargo.toml Cargo.lock $(shell find $(addprefix crates/,syncscope statistics detector explorer-protocol formats task) -type f)

ALL_TARGETS += syncscope
TEST_TARGETS += test-syncscope
BENCH_TARGETS += bench-syncscope
INSTALL_PROGRAMS += $(SYNCSCOPE)
INSTALL_DATA += crates/syncscope/syncscope.1:man/man1/syncscope.1 \
	$(BUILD)/completions/bash:bash-completion/completions/syncscope \
	$(BUILD)/completions/zsh:zsh/site-functions/_syncscope \
	$(BUILD)/completions/fish:fish/vendor_completions.d/syncscope.fish

.PHONY: syncscope test-syncscope test-programs-watched bench-syncscope

syncscope: $(SYNCSCOPE) $(addprefix $(BUILD)/completions/,bash zsh fish)

$(SYNCSCOPE): $(SYNCSCOPE_SOURCES)
	$(CARGO) build --locked --profile tool --package syncscope --target-dir target
	install -D -m 755 target/tool/syncscope $@

$(BUILD)/completions/%: $(SYNCSCOPE)
	@mkdir -p $(@D)
	$(SYNCSCOPE) completions $* >$@.part && mv $@.part $@

# CASE=word runs the cases with that word in their name.
test-syncscope: $(LIB) $(STATIC_LIB) $(SYNCSCOPE)
	@$(MAKE) -s released
	@CC='$(CC)' CXX='$(CXX)' c-tests/suites/syncscope/run.sh $(BUILD) $(CASE)

# A false deadlock would kill the program, and so fail its check.
test-programs-watched: $(SYNCSCOPE)
	@$(MAKE) --no-print-directory test-programs WRAP='$(SYNCSCOPE) run --'
	@$(MAKE) --no-print-directory test-programs WRAP='$(SYNCSCOPE) profile --'

# COST_ARGS passes options on: see benches/README.md.
bench-syncscope: $(LIB) $(SYNCSCOPE) $(addprefix $(BENCH_DIR)/,cost transfers transfers-tsan unwatched.so)
	@tools/require.sh db_bench:rocksdb-tools valgrind
	$(BENCH_DIR)/cost --output $(BENCH_DIR)/results $(COST_ARGS)

$(BENCH_DIR)/transfers $(BENCH_DIR)/transfers-tsan: benches/syncscope/transfers.c
	@mkdir -p $(@D)
	$(CC) $(BENCH_CFLAGS) $(if $(filter %-tsan,$@),-fsanitize=thread) -o $@ $< -pthread

$(BENCH_DIR)/unwatched.so: $(LIB_SOURCES)
	$(CARGO) rustc --locked --release --package rsync-posix --lib --features unwatched \
		--target-dir target/unwatched -- $(LIB_RUSTFLAGS)
	install -D target/unwatched/release/librsync.so $@
