# The simulation of many cores. ARGS passes options on: make bench-simulation ARGS='--workloads rwlock'.

SIMULATED_MACHINE := $(wildcard benches/simulation/machine/*) $(BENCH_COMMON)

# Position-independent, so that a function's address is its own and not a stub's.
define link_simulation
@mkdir -p $(@D)
@tools/require.sh Zydis/Zydis.h:libzydis-dev addr2line:binutils
$(CC) $(BENCH_CFLAGS) -flto -fPIE -pie -Wl,-z,now -o $@ $(filter %.c %.S,$^) -pthread -lZydis -ldl
endef

.PHONY: bench-simulation test-simulation
BENCH_TARGETS += bench-simulation
TEST_TARGETS += test-simulation

bench-simulation: $(LIB) $(BENCH_DIR)/simulation
	$(BENCH_DIR)/simulation $(ARGS)

$(BENCH_DIR)/simulation: $(wildcard benches/simulation/*.[ch]) $(SIMULATED_MACHINE)
	$(link_simulation)

test-simulation: $(LIB) $(addprefix $(BENCH_DIR)/,simulation simulation-known cheat.so)
	@benches/simulation/test/run.sh $(BENCH_DIR)

$(BENCH_DIR)/simulation-known: $(addprefix benches/simulation/,test/known.c growth.c simulation.h) $(SIMULATED_MACHINE)
	$(link_simulation)
