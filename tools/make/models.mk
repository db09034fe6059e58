# Loom models of the lock protocols. MODEL=name runs only those whose path contains the name, and
# MODEL_DEPTH=n allows n more preemptions. MUTANT=pattern plants only the faults that it matches.

.PHONY: test-models test-mutants mutants
TEST_TARGETS += test-models:loom

test-models:
	RUSTFLAGS='--cfg loom' timeout $(if $(MODEL_DEPTH),12h,900) $(CARGO) test --locked --profile tool \
		--package rsync-posix --lib --target-dir target/loom -- $(or $(MODEL),models)

# The models pass on the true sources first, or a failure would prove nothing.
test-mutants: $(if $(MUTANT),,test-models)
	@$(MAKE) --no-print-directory mutants

mutants:
	@CARGO='$(CARGO)' tools/mutants.sh target/mutants '$(MUTANT)'
