# shellcheck shell=bash disable=SC2154 # run.sh sets the paths.
# No false alarms. `check` does all that `run` does, and more.

is_innocent() {
    watch 0 check -- "$@"
    says_nothing
}

for scenario in long_wait cycle_with_a_deadline timed_wait_alone mutex_as_semaphore \
    mutex_as_semaphore_behind_join mutex_as_semaphore_after_taker_ends mutex_as_semaphore_in_a_ring \
    posted_by_a_handler posted_by_another_process jumped_out_of_a_wait held_by_the_forking_thread \
    robust_owner_ends cancelled_in_a_wait child_of_the_bare_system_call \
    wait_under_a_recursive_mutex parked_until_killed pipe_end_in_a_socket long_reads; do
    eval "case_innocent_$scenario() { is_innocent innocent $scenario; }"
done

for scenario in common_outer_lock read_locks_only try_lock reinitialised reused_without_a_call \
    recursive released_by_a_destructor; do
    eval "case_innocent_$scenario() { is_innocent orders $scenario; }"
done

case_innocent_range_released_by_another_thread() {
    LIBRSYNC_OPTIONS=shm_locks=$PWD is_innocent innocent range_released_by_another_thread
    remove_table ledger
}

case_innocent_long_reads_under_inspect() {
    touch stay
    "$programs/innocent" long_reads &
    eventually test -e reading
    "$syncscope" inspect $! >report
    rm stay
    background_exits 0
    says 'is running'
}

case_innocent_under_the_setting() {
    local scenario
    for scenario in mutex_as_semaphore_in_a_ring main_ends_first; do
        LD_PRELOAD=$library LIBRSYNC_OPTIONS=deadlock=abort exits 0 "$programs/innocent" $scenario
        says_nothing
    done
    [[ $(<out) == 'flushed at exit' ]] || fail "the output was lost"
}
