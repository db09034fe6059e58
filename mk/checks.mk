# Checks of the sources and of the built file.

.PHONY: test-unit test-abi test-library lint
TEST_TARGETS += test-unit test-abi test-library
SHELL_SCRIPTS = .ci/run $(shell find . \( -name target -o -name $(BUILD) -o -name .git \) -prune -o -name '*.sh' -print)
CLIPPY := $(CARGO) clippy --locked --all-targets

# The tools are left out: they have no unit tests, and targets of their own.
test-unit: $(LIB)
	timeout 900 $(CARGO) test --workspace --exclude rsync-posix-headers --exclude rsync-posix-abi --target-dir target

test-abi:
	$(CARGO) run --quiet --package rsync-posix-abi --target-dir target

test-library: $(LIB)
	@c-tests/project/library.sh $(LIB)

lint:
	@scripts/require.sh shellcheck
	$(CARGO) fmt --all --check
	$(CLIPPY) --workspace --target-dir target -- -D warnings
	RUSTFLAGS='--cfg loom' $(CLIPPY) --package rsync-posix --target-dir target/loom -- -D warnings
	shellcheck --external-sources $(SHELL_SCRIPTS)
