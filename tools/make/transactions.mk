# Transactional memory against mutexes and GCC's libitm.

.PHONY: bench-transactions
BENCH_TARGETS += bench-transactions

bench-transactions: $(BENCH_DIR)/transactions $(LIB)
	$< --output $(BENCH_DIR)/results $(ARGS)

$(BENCH_DIR)/transactions: | $(BENCH_DIR)/transactions-workload

# Only GCC has -fgnu-tm.
$(BENCH_DIR)/transactions-workload: override CC := gcc
$(BENCH_DIR)/transactions-workload: $(wildcard benches/transactions/*) $(BENCH_COMMON) examples-c/check.h include/rsync.h
	@mkdir -p $(@D)
	$(BENCH_CC) -fgnu-tm -pthread
