# Every examples-c/NAME.c becomes build/examples/NAME, which checks itself when run without arguments.

.PHONY: examples
EXAMPLES := $(patsubst examples-c/%.c,$(BUILD)/examples/%,$(wildcard examples-c/*.c))

examples: $(EXAMPLES)

$(BUILD)/examples/%: examples-c/%.c $(wildcard examples-c/*.h include/*.h) | $(LIB)
	@mkdir -p $(@D)
	$(CC) $(CFLAGS) $(C_WARNINGS) -Iinclude -o $@ $< $(LINK_RSYNC)
