# What the library adds to a program's start. The aim is under 150 microseconds.

.PHONY: bench-startup
BENCH_TARGETS += bench-startup

bench-startup: $(BUILD)/benches/startup $(LIB)
	$< --output $(BENCH_DIR)/results $(ARGS)

$(BENCH_DIR)/startup $(BUILD)/benches/startup: | $(BENCH_DIR)/startup-workload

$(BENCH_DIR)/startup-workload: benches/startup/startup.c $(BENCH_COMMON) examples-c/check.h
	@mkdir -p $(@D)
	$(BENCH_CC)
