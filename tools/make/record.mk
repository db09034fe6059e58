# Record locks. `make test-c AREA=record` has most of their tests.

.PHONY: test-record-sqlite test-record-kills bench-record
TEST_TARGETS += test-record-sqlite
BENCH_TARGETS += bench-record
RECORD_BENCH_PARTS := $(BUILD)/benches/record-ranges $(BUILD)/benches/record-scenes

test-record-sqlite: $(LIB)
	@tools/require.sh sqlite3
	@c-tests/suites/programs/sqlite.sh $(LIB)

# `make test` makes a tenth as many kills.
test-record-kills:
	RECORD_KILLS=10000 $(MAKE) --no-print-directory test-c AREA=record FILE=kills ON=library VERBOSE=1

bench-record: $(LIB) $(BENCH_DIR)/record $(RECORD_BENCH_PARTS)
	$(BENCH_DIR)/record --output $(BENCH_DIR)/results $(ARGS)

$(BENCH_DIR)/record $(RECORD_BENCH_PARTS): | $(BENCH_DIR)/record-workload
