# Checks of the sources and of the built file.

.PHONY: test-runner test-unit test-abi test-library lint lint-rust lint-scripts lint-imports
TEST_TARGETS += test-runner test-unit:cargo test-abi:cargo test-library
sources_named = $(shell find . \( -name target -o -name $(BUILD) -o -name .git \) -prune -o -name '$(1)' -print)
LONE_RUST_PROGRAMS := $(wildcard c-tests/suites/syncscope/programs/*.rs) benches/programs/workloads/rust.rs
CLIPPY := $(CARGO) clippy --locked --all-targets

# A command is tested in the profile that it is built in, so that its dependencies compile once.
# Its own code keeps the checks of a debug build.
test_command = timeout 900 $(CARGO) test --locked --profile tool --package $1 --target-dir target \
	$(addprefix --config profile.tool.package.$1.,opt-level=0 debug-assertions=true overflow-checks=true)

# The generator and the ABI check have no unit tests, and targets of their own.
test-unit: $(LIB)
	timeout 900 $(CARGO) test --locked --workspace --target-dir target $(addprefix --exclude , \
		rsync-posix-header-generator rsync-posix-abi-check rsync-posix-statistics bench-driver syncscope)
	$(call test_command,syncscope)
	$(call test_command,bench-driver) --package rsync-posix-statistics

test-runner:
	@tools/runner-test.sh

test-abi:
	$(CARGO) run --locked --quiet --package rsync-posix-abi-check --target-dir target

test-library: $(LIB)
	@c-tests/suites/project/library.sh $(LIB)
	@CC='$(CC)' c-tests/suites/project/static_tls.sh $(LIB)

lint: lint-rust lint-scripts lint-imports

lint-imports:
	@tools/require.sh python3
	tools/import-circles.py

lint-rust:
	$(CARGO) fmt --all --check
	$(CLIPPY) --workspace --target-dir target -- -D warnings
	RUSTFLAGS='--cfg loom' $(CLIPPY) --package rsync-posix --target-dir target/loom -- -D warnings
	$(CLIPPY) --package rsync-posix-explorer --features no-port --target-dir target -- -D warnings
	$(CARGO) fmt --check --manifest-path $(PARKING_LOT_PEER)/Cargo.toml
	$(CLIPPY) --manifest-path $(PARKING_LOT_PEER)/Cargo.toml --target-dir target/peers -- -D warnings
	rustfmt --check --edition 2024 $(LONE_RUST_PROGRAMS)
	for program in $(LONE_RUST_PROGRAMS); do \
		clippy-driver --edition 2024 --emit=metadata --out-dir target -D warnings $$program || exit; done

# NODE_PATH lets Debian's eslint run on a Node.js from elsewhere.
lint-scripts:
	@tools/require.sh shellcheck flake8 mypy eslint
	shellcheck --external-sources .ci/run $(call sources_named,*.sh)
	flake8 --max-line-length 100 $(call sources_named,*.py)
	mypy --strict --cache-dir $(BUILD)/mypy benches/programs/workloads tools/import-circles.py
	NODE_PATH=/usr/share/nodejs eslint --format unix $(call sources_named,*.js)
