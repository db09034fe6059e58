#!/bin/bash
# Usage: teeth.sh DIRECTORY
# Shows that the soak in DIRECTORY judges each kind of fault that faults.so there injects.
set -euo pipefail

directory=$(realpath "$1")

# expect_report FAULT STATUS PATTERN OPTION...
expect_report() {
    local output status=0
    output=$(timeout 120 env FAULT="$1" LD_PRELOAD="$directory/faults.so" \
        "$directory/soak" --seed 1 "${@:4}" 2>&1) || status=$?
    if [[ $status != "$2" || ! $output =~ $3 ]]; then
        printf 'FAIL the soak misjudged the fault %s (status %s)\n%s\n' "$1" "$status" "$output" >&2
        exit 1
    fi
    echo "ok   the soak judges $1 rightly"
}

expect_report no-exclusion 1 'broken invariant.*seed 1 in epoch' --seconds 60
expect_report lost-wake-up 1 'STALL.* seed 1 in epoch 0.*state S: pthread_barrier_wait' --without-kills
expect_report late-wake-up 1 'STALL.* seed 1 in epoch 0' --without-kills --seconds 1
expect_report endless-spin 1 'HANG with seed 1 in epoch 0' --hang-seconds 1
expect_report no-cpu 0 'no unexplained stall' --without-kills --seconds 1
