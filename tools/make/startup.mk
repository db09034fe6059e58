# What the library adds to a program's start. The aim is under 500 microseconds.

.PHONY: bench-startup
BENCH_TARGETS += bench-startup

bench-startup: $(BUILD)/benches/startup $(LIB)
	$< $(LIB)

$(BUILD)/benches/startup: benches/startup/startup.c examples-c/check.h
	@mkdir -p $(@D)
	$(CC) $(CFLAGS) $(C_WARNINGS) -D_GNU_SOURCE -o $@ $<
