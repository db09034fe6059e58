#!/bin/bash
# Usage: teeth.sh DIRECTORY
# Shows that the soak in DIRECTORY judges each kind of fault that faults.so there injects.
# shellcheck source=tools/runner.sh
source tools/runner.sh

directory=$(realpath "$1")

# expect_report FAULT STATUS PATTERN OPTION...
expect_report() {
    local output status=0
    output=$(FAULT="$1" LD_PRELOAD="$directory/faults.so" \
        "$directory/soak" --seed 1 "${@:4}" 2>&1) || status=$?
    if [[ $status != "$2" || ! $output =~ $3 ]]; then
        printf 'status %s\n%s\n' "$status" "$output"
        exit 1
    fi
}

add_fault() {
    add_case "the soak judges $1 rightly" expect_report "$@"
}

add_fault no-exclusion 1 'broken invariant.*seed 1 in epoch' --seconds 60
add_fault lost-wake-up 1 'STALL.* seed 1 in epoch 0.*state S: pthread_barrier_wait' --without-kills
add_fault late-wake-up 1 'STALL.* seed 1 in epoch 0' --without-kills --seconds 1
add_fault endless-spin 1 'HANG with seed 1 in epoch 0' --hang-seconds 1
add_fault no-cpu 0 'no unexplained stall' --without-kills --seconds 1
run_suite 'injected faults'
