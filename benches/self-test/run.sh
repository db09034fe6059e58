#!/bin/bash
# Usage: run.sh DIRECTORY
# Checks that the benchmarks built in DIRECTORY work and cannot be fooled. It judges no speed.

# shellcheck source=c-tests/suites/project/common.sh
source c-tests/suites/project/common.sh
tools/require.sh jq
directory=$1
parallel=2
library=$directory/../lib/librsync.so

# reports SUITE OPTION...: one short round.
reports() {
    json=$work/$1.json
    "$directory/$1" "${@:2}" --rounds 1 --ms 2 --output "$work"
}

holds() {
    jq -e "$1" "$json" >/dev/null || fail "not true of the report: $1"
}

case_every_lock_cell_runs_and_is_reported() {
    reports locks --peers rsync --settings free
    for type in txt json svg; do
        grep -q pingpong-sem/2 "$work/locks.$type" || fail "locks.$type lacks a cell"
    done
    holds '.format == 1 and all(.cells[]; .target > 0 and .met != null and .peers.rsync.runs[0].ops_per_second > 0)'
}

case_an_earlier_build_is_a_peer_in_every_setting() {
    cp "$library" "$work/old.so"
    reports locks --peers rsync --cells '^mutex-empty/2$' --with "old=$work/old.so:spin=off"
    holds '[.cells[].setting] == ["free", "one-cpu", "busy"]'
    holds 'all(.cells[].peers; .old.ratio_to_glibc.median * .glibc.ops_per_second.median / .old.ops_per_second.median - 1 | fabs < 1e-9)'
}

case_every_record_cell_runs() {
    reports record 0 10
    holds '(.cells | length) >= 10 and all(.cells[].peers; length == 4 and .handle.ratio_to_kernel.median > 0)'
}

case_every_object_cell_runs() {
    reports objects
    holds '(.cells | length) >= 5 and all(.cells[].peers; .rsync.ratio_to_kernel.median > 0)'
}

case_every_transaction_workload_runs() {
    reports transactions --cells '/2$'
    holds '(.cells | length) == 6 and all(.cells[].peers; length == 5 and .libitm.ratio_to_mutex.median > 0)'
}

case_a_start_is_timed() {
    reports startup
    holds '.cells[0].peers.rsync.ns_per_op.median > 0'
}

add_functions
locks=("$directory/locks" --peers glibc --settings free --rounds 1)
cheat=(--with "cheat=$directory/cheat.so")
add_refusal "broken invariant" "${locks[@]}" --cells hog "${cheat[@]}"
add_refusal "sem_init comes from" "${locks[@]}" --cells solo-sem --ms 1 "${cheat[@]}"
add_refusal "rsync_channel_call comes from" "$directory/objects" --cells 'semset$' --ms 1 "${cheat[@]}"
add_refusal "pthread_mutex_lock comes from" "$directory/startup" --with text=Makefile
add_refusal "no cell matches" "${locks[@]}" --cells nothing
add_refusal "No such file" "${locks[@]}" --with "old=$scratch/missing.so"
add_refusal "takes a number" "${locks[@]}" --ms 0
run_suite benchmarks
