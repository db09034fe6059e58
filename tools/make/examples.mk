# Every examples-c/NAME.c becomes build/examples/NAME, which checks itself when run without arguments.

.PHONY: examples demo test-examples
TEST_TARGETS += test-examples
EXAMPLES := $(patsubst examples-c/%.c,$(BUILD)/examples/%,$(wildcard examples-c/*.c))
SHOW_BINDINGS := tools/bindings.sh $(LIB)

examples: $(EXAMPLES)

$(BUILD)/examples/%: examples-c/%.c $(wildcard examples-c/*.h include/*.h) | $(LIB)
	@mkdir -p $(@D)
	$(CC) $(CFLAGS) $(C_WARNINGS) -Iinclude -o $@ $< $(LINK_RSYNC)

demo: $(addprefix $(BUILD)/examples/,thermometer barrier record_lock) $(LIB)
	@printf '\n== A thermometer: a mutex and condition variables\n'
	@$(SHOW_BINDINGS) $(BUILD)/examples/thermometer
	@printf '\n== A barrier\n'
	@$(SHOW_BINDINGS) $(BUILD)/examples/barrier
	@printf '\n== Record locks between two processes, on the table in shared memory\n'
	@folder=$$(mktemp -d) && trap 'rm -r "$$folder"' EXIT && \
		LIBRSYNC_OPTIONS="shm_locks=$$folder" $(SHOW_BINDINGS) $(BUILD)/examples/record_lock "$$folder"

test-examples: $(EXAMPLES) demo
	@c-tests/suites/project/examples.sh $(EXAMPLES)
