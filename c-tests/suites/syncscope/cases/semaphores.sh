# shellcheck shell=bash disable=SC2154,SC2016 # run.sh sets the paths; backquotes are report text.
# Semaphores that serve as locks.

# runs_on_after_a_warning COMMAND...: `run` prints a warning, and the program runs on.
runs_on_after_a_warning() {
    : >report
    PATH=$programs:$PATH "$syncscope" run -- "$@" >out 2>report &
    eventually grep -q 'the program runs on' report
    cp report warning
    kill -TERM $!
    background_exits 143
    mv warning report
}

explains_opposite_semaphores() {
    says_then 'holds semaphore `disk`' "taken at $(site take_both semaphores.c first)"
    says_then 'waits for semaphore `printer`, held by thread "spooler"' "$(site take_both semaphores.c second)"
    says 'waits for semaphore `disk`, held by thread "copier"'
}

case_semaphores_in_opposite_order() {
    local options
    for options in '' locks=libc; do
        LIBRSYNC_OPTIONS=$options watch 98 run -- semaphores opposite
        says 'error[cycle]: deadlock: 2 threads wait for each other'
        explains_opposite_semaphores
    done
}

case_semaphores_under_the_setting() {
    ulimit -c 0
    LD_PRELOAD=$library LIBRSYNC_OPTIONS=deadlock=abort exits 134 "$programs/semaphores" opposite
    explains_opposite_semaphores
}

case_semaphores_beside_a_running_thread() {
    runs_on_after_a_warning semaphores opposite_while_busy
    says 'warning[cycle]: 2 threads wait for each other'
    never_says deadlock
    explains_opposite_semaphores
}

case_semaphores_of_five_philosophers() {
    watch 98 run --json -- semaphores philosophers
    holds '[.findings[0].threads[] | [.name, .steps[].lock.name]] | sort == [
        ["hegel", "forks[4]", "forks[0]"], ["hume", "forks[1]", "forks[2]"], ["kant", "forks[0]", "forks[1]"],
        ["locke", "forks[3]", "forks[4]"], ["plato", "forks[2]", "forks[3]"]]'
    holds "all(.findings[0].threads[]; [.steps[].stack[0].line] ==
        [$(line semaphores.c left), $(line semaphores.c right)])"
    runs_on_after_a_warning semaphores philosophers_while_busy
    says 'warning[cycle]: 5 threads wait for each other' 'only the holders have posted'
}

case_semaphores_with_several_units() {
    watch 98 run -- semaphores all_units_stuck
    says 'error[cycle]' 'held by thread "ann"' 'held by thread "ben"' "at $(site borrow semaphores.c looks-up)"
    says_then 'holds semaphore `pool`' "$(site borrow semaphores.c borrows)"
    says_then 'waits for semaphore `pool`' "$(site share_pool semaphores.c wants-third)"
    runs_on_after_a_warning semaphores each_wants_another
    says 'warning[cycle]' 'thread "ann"' 'thread "ben"' "$(site borrow_two semaphores.c wants-another)"
}

case_semaphores_across_processes() {
    local scenario
    for scenario in shared named; do
        watch 98 run -- semaphores $scenario
        says '2 threads in 2 processes' "taken at $(site cross semaphores.c crosses-first)" \
            "at $(site cross semaphores.c crosses-second)"
    done
    says 'holds semaphore `/orders-' 'holds semaphore `/stock-'
}

# It has no table of names.
case_semaphores_leave_the_first_recording_format_readable() {
    watch 98 run -- env LD_PRELOAD="$build/released/lib/librsync.so" two_mutexes
    explains_two_mutexes
}

case_semaphores_are_named_without_the_library() {
    NAME=/syncscope-jobs-$$ "$programs/semaphores" named_signal &
    eventually inspection_says $! 'waits for semaphore'
    kill $!
    rm /dev/shm/sem.syncscope-jobs-$$
    says "waits for semaphore \`/syncscope-jobs-$$\`"
}

case_semaphores_are_profiled_by_name() {
    watch 0 profile --json -- semaphores named_in_turn
    holds '[.profile.ranking[] | [(.lock.name | split("-")[0]), .acquisitions]] | sort == [["/orders", 2], ["/stock", 2]]'
}

case_semaphores_rescued_late() {
    watch 0 run -- semaphores rescued
    never_says deadlock
}

case_semaphores_rescued_by_a_handler() {
    watch 0 run -- semaphores rescued_by_a_handler
    never_says deadlock
}

for scenario in one_unit_returns late_consumer last_reader_posts batons many_taken; do
    eval "case_semaphores_innocent_$scenario() { is_innocent semaphores $scenario; }"
done
