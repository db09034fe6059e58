# Benchmarks. ARGS passes options on: make bench ARGS='--cells queue --settings free'.

BENCH_DIR := $(BUILD)/bench
BENCH_CFLAGS := -std=gnu17 -D_GNU_SOURCE $(CFLAGS) $(C_WARNINGS)
BENCH_COMMON := $(wildcard benches/common/*)
BENCH_DRIVER := $(BENCH_DIR)/driver
# Position-independent, so that a function's address tells which library provides it.
BENCH_CC = $(CC) $(BENCH_CFLAGS) -Iinclude -fPIE -pie -o $@ $(filter %.c,$^)
PARKING_LOT_PEER := crates/parking-lot-peer
WORKLOAD_SOURCES := benches/programs/workloads
WORKLOAD_DIR := $(BENCH_DIR)/workloads
WORKLOAD_SCRIPTS := $(addprefix $(WORKLOAD_DIR)/,executor.py queues.py stopwatch.py files.js)
WORKLOADS := $(WORKLOAD_SCRIPTS) $(addprefix $(WORKLOAD_DIR)/,cxx glib openssl rust Tasks.class)

.PHONY: bench-build bench-locks bench-programs test-bench
BENCH_TARGETS += bench-locks
TEST_TARGETS += test-bench
TEST_BUILDS += $(BENCH_DRIVER):tool

bench-build: $(LIB) $(addprefix $(BENCH_DIR)/,locks programs nsync.so parking_lot.so)

bench-locks: bench-build
	$(BENCH_DIR)/locks --output $(BENCH_DIR)/results $(ARGS)

bench-programs: $(LIB) $(BENCH_DIR)/programs
	@tools/require.sh db_bench:rocksdb-tools sysbench memcached pigz /usr/bin/python3:python3 \
		node:nodejs gst-launch-1.0:gstreamer1.0-tools
	$(BENCH_DIR)/programs --output $(BENCH_DIR)/results $(ARGS)

$(BENCH_DRIVER): Cargo.toml Cargo.lock $(shell find crates/bench-driver crates/statistics -type f)
	$(CARGO) build --locked --profile tool --package bench-driver --target-dir target
	install -D -m 755 target/tool/bench-driver $@

# The name that the driver is run by chooses the benchmark.
$(addprefix $(BENCH_DIR)/,locks programs objects transactions record startup cost) \
$(addprefix $(BUILD)/benches/,record-ranges record-scenes startup): $(BENCH_DRIVER)
	@mkdir -p $(@D)
	@ln -sfr $(BENCH_DRIVER) $@

$(BENCH_DIR)/locks: | $(BENCH_DIR)/locks-workload
$(BENCH_DIR)/programs: | $(BENCH_DIR)/memcached-client $(WORKLOADS)

$(BENCH_DIR)/memcached-client: benches/programs/memcached.c $(BENCH_COMMON)
	@mkdir -p $(@D)
	$(BENCH_CC)

$(WORKLOADS): | $(WORKLOAD_DIR)

$(WORKLOAD_DIR):
	@tools/require.sh g++ javac:default-jdk-headless pkg-config:pkgconf \
		gdbus-codegen:libglib2.0-dev openssl/evp.h:libssl-dev
	@mkdir -p $@

$(WORKLOAD_SCRIPTS): $(WORKLOAD_DIR)/%: $(WORKLOAD_SOURCES)/%
	cp $< $@

$(WORKLOAD_DIR)/cxx: $(addprefix $(WORKLOAD_SOURCES)/,cxx.cpp stopwatch.h)
	$(CXX) -std=c++20 $(CFLAGS) $(C_WARNINGS) -o $@ $< -pthread

$(WORKLOAD_DIR)/glib: $(addprefix $(WORKLOAD_SOURCES)/,glib.c stopwatch.h)
	$(CC) $(BENCH_CFLAGS) -o $@ $< $$(pkg-config --cflags --libs glib-2.0)

$(WORKLOAD_DIR)/openssl: $(addprefix $(WORKLOAD_SOURCES)/,openssl.c stopwatch.h)
	$(CC) $(BENCH_CFLAGS) -o $@ $< -pthread -lcrypto

$(WORKLOAD_DIR)/rust: $(WORKLOAD_SOURCES)/rust.rs
	rustc --edition 2024 -O -o $@ $<

$(WORKLOAD_DIR)/Tasks.class: $(WORKLOAD_SOURCES)/Tasks.java
	javac -Xlint -Werror -d $(@D) $<

$(BENCH_DIR)/locks-workload: $(wildcard benches/locks/*) $(BENCH_COMMON)
	@mkdir -p $(@D)
	$(BENCH_CC) -pthread -lm

$(BENCH_DIR)/objects-workload: benches/objects/objects.c
$(BENCH_DIR)/record-workload: benches/record/record.c
$(addprefix $(BENCH_DIR)/,objects-workload record-workload): $(BENCH_COMMON) examples-c/check.h include/rsync.h | $(LIB)
	@mkdir -p $(@D)
	$(BENCH_CC) $(LINK_RSYNC)

$(BENCH_DIR)/nsync.so: benches/peers/nsync.c
	@mkdir -p $(@D)
	@tools/require.sh nsync.h:libnsync-dev
	$(CC) $(BENCH_CFLAGS) -Wno-unused-parameter -fno-strict-aliasing -fno-plt -fPIC -shared \
		-o $@ $< -lnsync

# Its functions are aligned as the library's are, for a fair comparison.
$(BENCH_DIR)/parking_lot.so: $(addprefix $(PARKING_LOT_PEER)/,Cargo.toml Cargo.lock src/lib.rs)
	$(CARGO) rustc --release --locked --manifest-path $(PARKING_LOT_PEER)/Cargo.toml \
		--target-dir target/peers -- -Cllvm-args=-align-all-functions=6
	install -D target/peers/release/libparking_lot_peer.so $@

test-bench: $(LIB) $(addprefix $(BENCH_DIR)/,locks objects transactions record startup cheat.so)
	@benches/self-test/run.sh $(BENCH_DIR)

$(BENCH_DIR)/cheat.so: benches/self-test/cheat.c
	@mkdir -p $(@D)
	$(CC) $(BENCH_CFLAGS) -Wno-unused-parameter -fPIC -shared -o $@ $<
