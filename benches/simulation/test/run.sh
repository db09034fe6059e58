#!/bin/bash
# Usage: run.sh DIRECTORY
# Checks that the simulation built in DIRECTORY counts rightly and cannot be fooled.

# shellcheck source=c-tests/suites/project/common.sh
source c-tests/suites/project/common.sh
known=$1/simulation-known
simulate=("$1/simulation" --ms 1)

# expect_refusal MESSAGE COMMAND...
expect_refusal() {
    local output
    output=$("${@:2}" 2>&1) && fail "accepted: ${*:2}"
    [[ $output == *"$1"* ]] || fail "expected '$1' in: $output"
    pass "the simulation says '$1'"
}

for name in own_lines false_sharing compare_and_swap prefetch one_writer queueing thread_state \
    clocks vdso_clock futex_queues timeouts marks; do
    quietly "$known" $name
    pass "known counts: $name"
done
expect_refusal "deadlock: 2 of 3 threads" "$known" deadlock
expect_refusal "thread 2 has slept since 3 us without a timeout" "$known" deadlock
expect_refusal "cannot simulate system call 110" "$known" unknown_call
expect_refusal "cannot simulate the vDSO" "$known" real_time

table=$("${simulate[@]}" --threads 5)
[[ $table == *mutex-tight/5*barrier/5* ]] || fail "rows are missing: $table"
pass "every workload keeps its invariant on both libraries"

expect_equal "a second run" "$(PADDING=$table "${simulate[@]}" --threads 5)" "$table"
pass "a second run gives the same table"

one=("${simulate[@]}" --workloads mutex-work --threads 2)
for option in --seed=2 --cost=transfer=200; do
    changed=$("${one[@]}" $option)
    [[ $changed != "$("${one[@]}")" ]] || fail "$option changes nothing"
done
pass "the seed and the costs change it"

[[ $("${one[@]}" --profile 5) =~ mutex/[a-z_]+\.rs:[0-9]+ ]] || fail "the profile names no line of the mutex"
pass "the profile names the library's source"

expect_refusal "broken invariant" "${one[@]}" --library "$1/cheat.so"
expect_refusal "pthread_barrier_wait comes from" "${one[@]}" --workloads barrier --library "$1/cheat.so"
expect_refusal "comes from" "${one[@]}" --library Makefile
expect_refusal "No such file" "${one[@]}" --library "$scratch/missing.so"
expect_refusal "no workload matches" "${one[@]}" --workloads nothing
expect_refusal "from 1 to 64" "${one[@]}" --threads 65
expect_refusal "rising counts" "${one[@]}" --threads 4,4
expect_refusal "a name from --list" "${one[@]}" --cost nothing=1
