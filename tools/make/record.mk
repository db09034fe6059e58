# Record locks. `make test-c AREA=record` has most of their tests.

.PHONY: test-record-sqlite test-record-kills bench-record
TEST_TARGETS += test-record-sqlite
BENCH_TARGETS += bench-record

test-record-sqlite: $(LIB)
	@tools/require.sh sqlite3
	@c-tests/suites/programs/sqlite.sh $(LIB)

# `make test` makes a tenth as many kills.
test-record-kills:
	RECORD_KILLS=10000 $(MAKE) --no-print-directory test-c AREA=record FILE=kills ON=library VERBOSE=1

bench-record: $(LIB) $(BUILD)/benches/record-ranges $(BUILD)/benches/record-scenes
	$(BUILD)/benches/record-ranges 0 100 10000 1000000
	$(BUILD)/benches/record-scenes

$(BUILD)/benches/record-%: benches/record/%.c benches/record/record.h examples-c/check.h include/rsync.h | $(LIB)
	@mkdir -p $(@D)
	$(CC) $(CFLAGS) $(C_WARNINGS) -D_GNU_SOURCE -Iinclude -o $@ $< $(LINK_RSYNC)
