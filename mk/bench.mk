# Benchmarks. ARGS passes options on: make bench ARGS='--cells queue --settings free'.

BENCH_DIR := $(BUILD)/bench
BENCH_CFLAGS := -std=gnu17 -D_GNU_SOURCE $(CFLAGS) $(C_WARNINGS)
BENCH_COMPARE := $(wildcard benches/compare/*)
PARKING_LOT_PEER := benches/peers/parking-lot

.PHONY: bench-build bench-locks bench-programs test-bench
BENCH_TARGETS += bench-locks
TEST_TARGETS += test-bench

bench-build: $(LIB) $(addprefix $(BENCH_DIR)/,locks programs nsync.so parking_lot.so)

bench-locks: bench-build
	$(BENCH_DIR)/locks --output $(BENCH_DIR)/results $(ARGS)

bench-programs: $(LIB) $(BENCH_DIR)/programs
	@scripts/require.sh db_bench:rocksdb-tools sysbench memcached pigz python3
	$(BENCH_DIR)/programs --output $(BENCH_DIR)/results $(ARGS)

$(BENCH_DIR)/programs: $(wildcard benches/programs/*.*) $(BENCH_COMPARE)
	install -D -m 644 benches/programs/queues.py $(@D)/queues.py
	$(CC) $(BENCH_CFLAGS) -o $@ $(filter %.c,$^) -lm

# Position-independent, so that a function's address tells which library provides it.
$(BENCH_DIR)/locks: $(wildcard benches/locks/*) $(BENCH_COMPARE)
	@mkdir -p $(@D)
	$(CC) $(BENCH_CFLAGS) -fPIE -pie -o $@ $(filter %.c,$^) -pthread -ldl -lm

$(BENCH_DIR)/nsync.so: benches/peers/nsync.c
	@mkdir -p $(@D)
	@scripts/require.sh nsync.h:libnsync-dev
	$(CC) $(BENCH_CFLAGS) -Wno-unused-parameter -fno-strict-aliasing -fno-plt -fPIC -shared \
		-o $@ $< -lnsync

$(BENCH_DIR)/parking_lot.so: $(addprefix $(PARKING_LOT_PEER)/,Cargo.toml Cargo.lock src/lib.rs)
	$(CARGO) build --release --locked --manifest-path $(PARKING_LOT_PEER)/Cargo.toml \
		--target-dir target/peers
	install -D target/peers/release/libparking_lot_peer.so $@

test-bench: $(LIB) $(addprefix $(BENCH_DIR)/,locks stats-test cheat.so)
	@benches/self-test/run.sh $(BENCH_DIR)

$(BENCH_DIR)/stats-test: benches/self-test/stats.c $(addprefix benches/compare/,stats.c compare.h)
	@mkdir -p $(@D)
	$(CC) $(BENCH_CFLAGS) -UNDEBUG -o $@ $(filter %.c,$^) -lm

$(BENCH_DIR)/cheat.so: benches/self-test/cheat.c
	@mkdir -p $(@D)
	$(CC) $(BENCH_CFLAGS) -Wno-unused-parameter -fPIC -shared -o $@ $<
