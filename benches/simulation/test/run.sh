#!/bin/bash
# Usage: run.sh DIRECTORY
# Checks that the simulation built in DIRECTORY counts rightly and cannot be fooled.

# shellcheck source=c-tests/suites/project/common.sh
source c-tests/suites/project/common.sh
parallel=2
known=$1/simulation-known
simulate=("$1/simulation" --ms 1)

for name in own_lines false_sharing compare_and_swap prefetch one_writer queueing thread_state \
    clocks vdso_clock futex_queues timeouts marks; do
    add_case "known counts: $name" "$known" $name
done
add_refusal "deadlock: 2 of 3 threads" "$known" deadlock
add_refusal "thread 2 has slept since 3 us without a timeout" "$known" deadlock
add_refusal "cannot simulate system call 110" "$known" unknown_call
add_refusal "cannot simulate the vDSO" "$known" real_time

one=("${simulate[@]}" --workloads mutex-work --threads 2)

case_every_workload_runs_and_gives_the_same_table_twice() {
    table=$("${simulate[@]}" --threads 5)
    [[ $table == *mutex-tight/5*barrier/5* ]] || fail "rows are missing: $table"
    expect_equal "a second run" "$(PADDING=$table "${simulate[@]}" --threads 5)" "$table"
}

case_the_seed_and_the_costs_change_the_table() {
    for option in --seed=2 --cost=transfer=200; do
        changed=$("${one[@]}" $option)
        [[ $changed != "$("${one[@]}")" ]] || fail "$option changes nothing"
    done
}

case_the_profile_names_the_source() {
    [[ $("${one[@]}" --profile 5) =~ mutex/[a-z_]+\.rs:[0-9]+ ]] || fail "the profile names no line of the mutex"
}

add_functions
add_refusal "broken invariant" "${one[@]}" --library "$1/cheat.so"
add_refusal "pthread_barrier_wait comes from" "${one[@]}" --workloads barrier --library "$1/cheat.so"
add_refusal "comes from" "${one[@]}" --library Makefile
add_refusal "No such file" "${one[@]}" --library "$scratch/missing.so"
add_refusal "no workload matches" "${one[@]}" --workloads nothing
add_refusal "from 1 to 64" "${one[@]}" --threads 65
add_refusal "rising counts" "${one[@]}" --threads 4,4
add_refusal "a name from --list" "${one[@]}" --cost nothing=1
run_suite simulation
