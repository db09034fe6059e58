# shellcheck shell=bash disable=SC2154,SC2016 # run.sh sets the paths; backquotes are report text.
# Waits that the library does not record. Each hang is explained by `run`, and by `inspect` with no
# library in the process, and its correct twin is left alone by both.

# Runs `inspect` until it finds a deadlock.
is_accused() {
    local status=0
    "$syncscope" inspect "$1" >report || status=$?
    ((status == 98))
}

is_never_accused() {
    mkdir twin && cd twin || exit
    TWIN=1 "$syncscope" run -- "$programs/$1" "$2" >out 2>report &
    sleep 0.5
    "$syncscope" inspect $! >inspected || has_ended $! || fail "the twin was accused: $(<inspected)"
    background_exits 0
    says_nothing
}

# explains CHECK PROGRAM SCENARIO
explains() {
    (is_never_accused "$2" "$3") &
    local twin=$!
    mkdir plain
    (cd plain && exec "$programs/$2" "$3" >out) &
    local plain=$!
    watch 98 run -- "$2" "$3"
    $1
    eventually is_accused $plain
    $1
    background_exits 0 $twin
}

# hang PROGRAM SCENARIO [BUILD...]: makes cases of the function `shows_SCENARIO`.
hang() {
    local build
    for build in '' "${@:3}"; do
        eval "case_waits_$2${build/-/_}() { explains shows_$2 $1$build $2; }"
    done
}

hang waits flock_and_mutex -O2
shows_flock_and_mutex() {
    says 'error[cycle]: deadlock: 2 threads wait for each other' '/ledger to read, held by process "waits'
    says_then 'waits for file lock at /' "$(site await_flock waits.c flock-waits)"
    says_then 'waits for mutex `index_lock`, held by thread "waits' "$(site take_index waits.c takes-index)"
}

hang waits ranges_in_two_processes
shows_ranges_in_two_processes() {
    says '2 threads in 2 processes wait for each other' 'ledger to write, held by thread "waits"'
    says_then 'waits for record lock at bytes 105 to 114 of /' "$(site lock_range waits.c range-waits)"
    says_then 'waits for record lock at bytes 5 to 14 of /' "$(site lock_range waits.c range-waits)"
}

hang waits range_and_child
shows_range_and_child() {
    says 'error[cycle]' 'record lock at bytes 20 to 29 of /'
    says_then 'waits for child process "waits"' "$(site reap waits.c reaps)"
}

hang waits flock_twice
shows_flock_twice() {
    says 'a thread waits for its own file lock'
    says_then 'which it holds itself' "$(site flock_twice waits.c flocks-again)"
}

hang waits wait_before_reading -O2
shows_wait_before_reading() {
    says '2 threads in 2 processes wait for each other' 'whose other end is open in process "waits'
    says_then 'waits to write to full pipe descriptor' "$(site wait_before_reading waits.c writes)"
    says_then 'waits for child process' "$(site reap waits.c reaps)"
}

hang waits write_end_left_open
shows_write_end_left_open() {
    says 'a thread waits for its own pipe'
    says_then 'waits to read from empty pipe descriptor' "$(site drain waits.c reads)"
}

hang waits stream_and_mutex
shows_stream_and_mutex() {
    says 'error[cycle]'
    says_then 'waits for stream `stdout`, held by thread "other"' "$(site await_stream waits.c prints)"
}

hang waits once_and_mutex
shows_once_and_mutex() {
    says 'error[cycle]'
    says_then 'waits for once `setup_once`, held by thread "other"' "$(site await_once waits.c once-waits)"
}

hang waits rwlock_and_mutex
shows_rwlock_and_mutex() {
    says 'error[cycle]'
    says_then 'waits for rwlock `table` to read, held by thread "other"' "$(site await_table waits.c table-waits)"
}

hang waits crowd
shows_crowd() {
    says 'all 1001 threads are blocked' '999 more threads have the same stack'
    says_then 'waits for futex `gate`' "$(site await_gate waits.c gate-waits)"
    (($(wc -l <report) < 60)) || fail "too long to read"
}

hang futures future
shows_future() {
    says 'the only thread is blocked'
    says_then 'waits for futex `answer` of future, in std::future<int>::get' "$(site future futures.cpp future-waits)"
}

hang futures latch
shows_latch() {
    says_then 'waits for futex `race->start_line` of latch' "$(site latch futures.cpp latch-waits)"
}

hang futures static_initialiser
shows_static_initialiser() {
    says 'error[cycle]'
    says_then 'loaded`, held by thread "futures"' "$(site settings futures.cpp static-waits)"
    says_then 'waits for mutex `registry_lock`' "$(site load futures.cpp load-waits)"
}

hang futures glib
shows_glib() {
    says 'waits for futex `model_lock`'
    says_then 'waits for futex `view_lock`, in g_mutex_lock' "$(site glib futures.cpp glib-waits)"
}

hang std_locks mutexes
shows_mutexes() {
    says 'all 2 threads are blocked' 'waits for futex `bank.accounts[1]`'
    says_then 'waits for futex `bank.accounts[2]` of std_locks::mutexes' "$(site std_locks::transfer std_locks.rs mutex-waits)"
}

hang std_locks upgrade
shows_upgrade() {
    says_then 'waits for futex `std_locks::CACHE`' "$(site std_locks::upgrade std_locks.rs rwlock-waits)"
}

hang std_locks channel
shows_channel() {
    says_then 'waits for futex `results` of std_locks::channel' "$(site std_locks::channel std_locks.rs channel-waits)"
}

hang std_locks condvar
shows_condvar() {
    says_then 'waits for futex `state.1` of std_locks::condvar' "(std_locks.rs:$(line std_locks.rs condvar-waits))"
}

case_waits_on_the_heap() {
    "$programs/waits" on_the_heap &
    eventually is_accused $!
    says_then 'waits for mutex `bank.accounts[1].lock` of on_the_heap, held by thread "waits"' \
        "$(site transfer waits.c transfer-waits)"
    says 'waits for mutex `bank.accounts[2].lock` of on_the_heap, held by thread "other"'
}

case_waits_in_glibc() {
    "$programs/hangs" all_blocked &
    eventually is_accused $!
    says 'all 4 threads' 'waits for thread "runner"'
    says_then 'waits for semaphore `work`' "$(site await_work hangs.c sem-wait)"
    says_then 'waits for condvar `ready`' "$(site await_ready hangs.c cond-wait)"
    says_then 'waits for barrier `start_line`' "$(site await_others hangs.c barrier-wait)"
}

case_waits_for_a_thread_that_starts_late() {
    exits 98 "$syncscope" run -- env -i "$programs/hangs" join_late_starter
    says 'waits for thread "late"'
}

case_waits_in_a_static_program() {
    "$programs/two_mutexes-static" >out &
    eventually is_accused $!
    says_then 'waits for mutex `log_lock`, held by thread "rotator"' 'at reload (two_mutexes-static+0x'
}

case_waits_in_other_namespaces() {
    local enter=(unshare --user --map-root-user --mount --pid --fork --kill-child)
    "${enter[@]}" true || {
        count_outcomes <<<"skip waits_in_other_namespaces: this user may not make namespaces"
        return
    }
    mkdir hidden
    "${enter[@]}" sh -c 'mount -t tmpfs none hidden && cp "$0" hidden/kept && cp "$0" hidden/gone &&
        { hidden/kept rwlock_and_mutex & hidden/gone range_and_child & until [ -e ledger ]; do sleep 0.05; done;
        rm hidden/gone; touch ready; wait; }' "$programs/waits" &
    eventually test -e ready
    eventually shows 'record lock at bytes 20' inspect $!
    eventually shows 'error[cycle]: deadlock: 2 threads wait' inspect $!
    says_then 'waits for rwlock `table` to read, held by thread "other"' "$(site await_table waits.c table-waits)"
    says_then 'waits for child process "gone"' "$(site reap waits.c reaps)"
}

case_waits_for_a_process_with_the_same_memory() {
    is_never_accused waits woken_by_a_clone
}

case_waits_for_an_outsider() {
    mkfifo fifo
    # The program has both ends too, so that only the outsider can tell it from a deadlock.
    { sleep 2.5 && echo; } | watch 0 run -- sh -c 'exec 3>/proc/self/fd/0; head -n 1'
    says_nothing
    { sleep 2.5 && echo >fifo; } &
    watch 0 run -- sh -c 'head -n 1 <>fifo'
    says_nothing
}

case_waits_for_a_signal_or_a_stopped_peer() {
    "$syncscope" run -- "$programs/waits" service >pid 2>>report &
    local service=$!
    "$syncscope" run -- "$programs/waits" stopped_peer >peer 2>>report &
    eventually test -s pid -a -s peer
    eventually grep -q '^State:.T' "/proc/$(<peer)/status"
    sleep 2
    "$syncscope" inspect $! >inspected
    grep -q 'is stopped' inspected
    grep -q '^State:.T' "/proc/$(<peer)/status" || fail "it is no longer stopped"
    kill -TERM "$(<pid)"
    kill -CONT "$(<peer)"
    background_exits 0
    background_exits 0 $service
    says_nothing
}
