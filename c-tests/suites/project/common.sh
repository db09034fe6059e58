# shellcheck shell=bash
# Shared by the tests of the project as a whole. They run from the top of the source tree.

set -euo pipefail
export LC_ALL=C

scratch=$(mktemp -d)

# stop_tree PID: ends a process that this script started, and its descendants.
stop_tree() {
    local children=() child
    read -ra children 2>/dev/null <"/proc/$1/task/$1/children" || true
    kill "$1" 2>/dev/null || true
    for child in "${children[@]}"; do
        stop_tree "$child"
    done
}

stop_jobs() {
    local job
    for job in $(jobs -pr); do
        stop_tree "$job"
    done
}
trap 'stop_jobs; rm -rf "$scratch"' EXIT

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
