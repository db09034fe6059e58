# Semaphore sets against the kernel's, and channels against pipes.

.PHONY: bench-objects
BENCH_TARGETS += bench-objects

bench-objects: $(BUILD)/bench/objects $(LIB)
	$<

$(BUILD)/bench/objects: benches/objects/objects.c examples-c/check.h include/rsync.h | $(LIB)
	@mkdir -p $(@D)
	$(CC) -D_GNU_SOURCE $(CFLAGS) $(C_WARNINGS) -Iinclude -Iexamples-c -o $@ $< $(LINK_RSYNC)
