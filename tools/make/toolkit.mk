# Semaphore sets against the kernel's, and channels against pipes.

.PHONY: bench-objects
BENCH_TARGETS += bench-objects

bench-objects: $(BENCH_DIR)/objects $(LIB)
	$< --output $(BENCH_DIR)/results $(ARGS)

$(BENCH_DIR)/objects: | $(BENCH_DIR)/objects-workload
