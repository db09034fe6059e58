# shellcheck shell=bash
# Checks that the suites share, and the runner. They run from the top of the source tree.

# shellcheck source=tools/runner.sh
source tools/runner.sh
export LC_ALL=C

fail() {
    echo "FAIL $*" >&2
    exit 1
}

pass() {
    echo "ok   $*"
}

# expect_equal WHAT ACTUAL EXPECTED
expect_equal() {
    [[ $2 == "$3" ]] || fail "$1: got '$2', expected '$3'"
}

# quietly COMMAND...: shows the command's output only if it fails.
quietly() {
    local output
    output=$("$@" 2>&1) || fail "$* (status $?)"$'\n'"$output"
}

# expect_refusal MESSAGE COMMAND...: the command fails, and says this.
expect_refusal() {
    local output
    output=$("${@:2}" 2>&1) && fail "accepted: ${*:2}"
    [[ $output == *"$1"* ]] || fail "expected '$1' in: $output"
}

# add_refusal MESSAGE COMMAND...: the same as a case.
add_refusal() {
    add_case "it says '$1'" expect_refusal "$@"
}

# wait_until WHAT COMMAND...: polls for up to 30 seconds.
wait_until() {
    local what=$1 deadline=$((SECONDS + 30))
    shift
    until "$@"; do
        ((SECONDS < deadline)) || fail "timed out waiting until $what"
        sleep 0.02
    done
}

# The names that a shared object exports, sorted.
exported_names() {
    nm -D --defined-only --format=just-symbols "$1" | sort
}

# The same without the versioned aliases, which only dlvsym finds.
linkable_names() {
    exported_names "$1" | grep -v @
}
