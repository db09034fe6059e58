# Loom models of the lock protocols. MODEL=name runs only those whose path contains the name.

.PHONY: test-models
TEST_TARGETS += test-models

test-models:
	RUSTFLAGS='--cfg loom' timeout 900 $(CARGO) test --profile tool --package rsync-posix --lib \
		--target-dir target/loom -- $(or $(MODEL),models)
