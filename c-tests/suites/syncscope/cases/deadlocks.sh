# shellcheck shell=bash disable=SC2154,SC2016 # run.sh sets the paths; backquotes are report text.
# Deadlocks are reported with the right names and lines.

explains_two_mutexes() {
    says 'error[cycle]: deadlock: 2 threads wait for each other' 'thread "reloader"' 'thread "rotator"'
    says_then 'holds mutex `config_lock`' "taken at $(site reload two_mutexes.c reload-holds)"
    says_then 'waits for mutex `log_lock`, held by thread "rotator"' "$(site reload two_mutexes.c reload-waits)"
    says_then 'holds mutex `log_lock`' "taken at $(site rotate two_mutexes.c rotate-holds)"
    says_then 'waits for mutex `config_lock`, held by thread "reloader"' "$(site rotate two_mutexes.c rotate-waits)"
}

case_two_mutexes() {
    local variant
    for variant in '' -O2 -split -archive; do
        watch 98 run -- "two_mutexes$variant"
        explains_two_mutexes
        has_ended "$(<out)" || fail "the program is still there"
    done
}

case_stripped_program() {
    watch 98 run -- two_mutexes-stripped
    says 'holds mutex at two_mutexes-stripped+0x'
    grep -o 'taken at two_mutexes-stripped+.*' report | cut -d+ -f2 | addr2line -e "$programs/two_mutexes" >lines
    mv lines report
    says "two_mutexes.c:$(line two_mutexes.c reload-holds)" "two_mutexes.c:$(line two_mutexes.c rotate-holds)"
}

case_bank_transfer() {
    watch 98 run -- bank
    says_then 'thread "alice" (' 'holds mutex `accounts[0].lock`'
    says_then 'thread "bob" (' 'holds mutex `accounts[1].lock`'
    says_then 'taken at transfer (bank.c:' '| pthread_mutex_lock(&from->lock);'
    says_then '| pthread_mutex_lock(&to->lock);' 'from teller (bank.c:'
}

case_five_philosophers() {
    watch 98 run --json -- philosophers
    holds '.version == 1 and (.findings | length) == 1 and .findings[0].kind == "cycle"'
    holds '[.findings[0].threads[] | [.name, .steps[].lock.name]] | sort == [
        ["hegel", "forks[4]", "forks[0]"], ["hume", "forks[1]", "forks[2]"], ["kant", "forks[0]", "forks[1]"],
        ["locke", "forks[3]", "forks[4]"], ["plato", "forks[2]", "forks[3]"]]'
    holds "all(.findings[0].threads[]; [.steps[].stack[0] | .function, .line] ==
        [\"dine\", $(line philosophers.c left), \"dine\", $(line philosophers.c right)])"
}

case_rwlock_upgrade() {
    watch 98 run -- hangs rwlock_upgrade
    says_then 'holds rwlock `cache_lock` to read' "$(site upgrade hangs.c reads)"
    says_then 'waits for rwlock `cache_lock` to write, which it holds itself' "$(site upgrade hangs.c upgrades)"
}

case_second_read_behind_writer() {
    watch 98 run -- hangs second_read_behind_writer
    says_then 'behind the waiting writer thread "writer"' "$(site second_read_behind_writer hangs.c reads-again)"
}

case_biased_rwlock_upgrade() {
    watch 98 run -- hangs biased_upgrade
    says_then 'holds rwlock `cache_lock` to read' "$(site upgrade hangs.c reads)"
}

case_biased_rwlock_read_again() {
    watch 98 run -- hangs biased_second_read
    says 'behind the waiting writer thread "writer"'
}

case_two_processes() {
    watch 98 run -- two_processes
    says '2 threads in 2 processes' "taken at $(site main two_processes.c parent-holds)" \
        "at $(site main two_processes.c parent-waits)" "taken at $(site child two_processes.c child-holds)" \
        "at $(site child two_processes.c child-waits)" "initialised at $(site main two_processes.c orders)" \
        "initialised at $(site main two_processes.c stock)"
}

case_shared_objects_in_each_format() {
    local options
    for options in '' shared=rsync locks=libc; do
        LIBRSYNC_OPTIONS=$options watch 98 run -- hangs on_shared_objects
        says_then 'holds rwlock `shareable.rwlock`' "$(site on_shared_objects hangs.c shared-writes)"
        says_then 'waits for rwlock `shareable.rwlock` to read, held by' "$(site read_shareable hangs.c shared-reads)"
        says_then '`shareable.condvar`' "$(site on_shared_objects hangs.c shared-waits)"
        says_then '`shareable.barrier`' "$(site arrive_at_shareable hangs.c shared-arrives)"
    done
}

case_cycle_while_stepping_aside() {
    LIBRSYNC_OPTIONS=locks=libc watch 98 run -- two_mutexes
    explains_two_mutexes
}

case_owning_process_gone() {
    watch 98 run -- two_processes ends_early
    says 'error[owner-gone]' "taken at $(site child two_processes.c child-holds)"
}

case_record_lock_and_mutex() {
    LIBRSYNC_OPTIONS=shm_locks=$PWD watch 98 run -- hangs record_lock_and_mutex
    says_then "waits for record lock at bytes 10 to 14 of $PWD/ledger" "$(site record_lock_and_mutex hangs.c range-waits)"
    says_then 'holds record lock' "$(site record_lock_and_mutex hangs.c range-holds)"
    remove_table ledger
}

case_spinlock() {
    watch 98 run -- hangs spinlock_and_mutex
    says_then 'holds spinlock `spinlock`' "$(site spin_then_lock hangs.c spin-holds)"
    says_then 'waits for spinlock `spinlock`' "$(site spinlock_and_mutex hangs.c spin-waits)"
}

case_once() {
    watch 98 run -- hangs once_and_mutex
    says_then 'holds once `setup_once`' "$(site call_once_first hangs.c once-holds)"
    says_then 'waits for once `setup_once`' "$(site once_and_mutex hangs.c once-waits)"
}

case_owner_gone() {
    watch 98 run -- hangs owner_gone
    says 'error[owner-gone]' 'thread "leaver"' ', which has ended' "taken at $(site lock_and_leave hangs.c leaves)" \
        "at $(site wait_for_leaver hangs.c orphaned)" "initialised at $(site owner_gone hangs.c heap-init)"
}

case_a_busy_process_with_owner_gone() {
    watch 98 run -- hangs owner_gone_in_busy_process
    says 'error[owner-gone]'
}

case_relock() {
    watch 98 run -- hangs relock
    says 'a thread waits for its own mutex' "$(site relock hangs.c first-lock)" "$(site relock hangs.c second-lock)"
}

case_a_doubtful_cycle_is_a_warning() {
    "$syncscope" run --json -o later.json -- "$programs/hangs" relock_in_busy_process &
    local json=$!
    LD_PRELOAD=$library LIBRSYNC_OPTIONS=deadlock=abort "$programs/hangs" relock_in_busy_process 2>own &
    local own=$!
    "$syncscope" run -- "$programs/hangs" relock_in_busy_process 2>report &
    eventually grep -q 'note:' report
    says 'warning[cycle]: probable deadlock: a thread waits for its own mutex' "$(site relock hangs.c second-lock)"
    eventually grep -q 'warning.cycle' own
    sleep 2 # All three are to run on.
    kill -TERM $! $json $own
    background_exits 143
    background_exits 143 $json
    background_exits 143 $own
    mv later.json report
    holds '[.findings[].severity] == ["warning"]'
}

case_a_doubtful_stall_is_a_warning() {
    "$syncscope" check -- "$programs/hangs" until_interrupted 2>report &
    eventually grep -q 'note:' report
    says 'warning[all-blocked]' 'only a signal can wake it' "$(site await_work hangs.c sem-wait)"
    kill -TERM $!
    background_exits 0
}

case_address_sanitizer() {
    watch 98 run -- setarch -R two_mutexes-asan
    explains_two_mutexes
}

case_behind_a_broadcast() {
    watch 98 run -- hangs behind_a_broadcast
    says 'error[cycle]: deadlock: 2 threads'
    says_then 'waits for mutex `mutex`, held by thread "hangs"' "$(site await_ready hangs.c cond-wait)"
}

case_behind_an_inheriting_broadcast() {
    watch 98 run -- hangs behind_an_inheriting_broadcast
    says 'error[cycle]: deadlock: 2 threads'
    says_then 'waits for mutex `mutex`, held by thread "hangs"' "$(site await_ready hangs.c cond-wait)"
}

case_join_under_a_lock() {
    watch 98 run -- hangs join_under_a_lock
    says 'error[cycle]' 'waits for thread "worker"' "taken at $(site join_under_a_lock hangs.c joiner-holds)"
    says_then 'waits for mutex `state_lock`' "$(site lock_then_unlock hangs.c joined-waits)"
}

case_a_new_mutex_has_no_history() {
    watch 98 run -- hangs where_a_semaphore_was
    never_says 'initialised at'
}

case_priority_inheritance() {
    watch 98 run -- hangs with_priority_inheritance
    says 'error[cycle]' 'holds mutex `other`'
}

case_setting_after_giving_up_root() {
    LD_PRELOAD=$library LIBRSYNC_OPTIONS=deadlock=abort exits 134 "$programs/hangs" without_the_right_to_dump
    says 'error[cycle]' 'held by thread "other"' 'taken at hangs+0x'
}

case_held_across_fork() {
    watch 98 run -- hangs held_across_fork
    says 'waits for mutex `mutex`, held since before a fork'
}

case_all_blocked() {
    watch 98 run -- hangs all_blocked
    says 'error[all-blocked]: deadlock: all 4 threads' 'waits for thread "runner"'
    says_then 'waits for semaphore `work`' "$(site await_work hangs.c sem-wait)"
    says_then 'waits for condvar `ready`' "$(site await_ready hangs.c cond-wait)"
    says_then 'waits for barrier `start_line`' "$(site await_others hangs.c barrier-wait)"
    watch 98 run -- hangs all_blocked_without_main
    says 'all 3 threads' "$(site await_work hangs.c sem-wait)"
}

case_thousands_of_held_locks() {
    watch 98 check -- hangs under_thousands_of_locks
    says 'error[cycle]' 'note: a lock was not listed because its thread held 64 others (4937 times)'
}

case_cpp_names() {
    local level
    for level in O0 O2; do
        watch 98 run -- "ledger-$level"
        says_then 'holds mutex `bank::ledger[1].guard`' "$(site bank::Account::pay ledger.cpp holds)"
        says_then 'waits for mutex `bank::ledger[2].guard`' "$(site bank::Account::pay ledger.cpp waits)"
    done
}

case_rust_names() {
    watch 98 run -- relock
    says_then 'holds mutex `relock::journal::GUARD' "$(site relock::journal::append relock.rs locks)"
}

case_names_stay_text() {
    local name=$'"];<b>\\\e[2J\n&'
    watch 98 run -- two_mutexes "$name"
    says 'thread ""];<b>\\u{1b}[2J\n&"'
    watch 98 run --json -- two_mutexes "$name"
    holds --arg name "$name" 'any(.findings[0].threads[]; .name == $name)'
    watch 98 run --dot -o graph.dot -- two_mutexes "$name"
    dot -Tjson graph.dot >report
    holds '(.objects | length) == 4 and (.edges | length) == 4'
    holds 'any(.objects[]._ldraw_[].text?; contains("\"];<b>\\\\u{1b}[2J\\n&")?)'
}

case_keep() {
    "$syncscope" run --keep -- "$programs/two_mutexes" >out 2>report &
    eventually grep -q 'gdb -p' report
    explains_two_mutexes
    says "gdb -p $(<out)"
    kill -TERM "$(<out)"
    background_exits 98
}

case_setting_abort() {
    ulimit -c 0
    LIBRSYNC_OPTIONS=deadlock=abort exits 134 "$programs/two_mutexes-linked"
    explains_two_mutexes
}

case_setting_report_without_the_command() {
    cp "$library" "$detector" .
    env -i LD_PRELOAD=./librsync.so LIBRSYNC_OPTIONS=deadlock=report "$programs/two_mutexes" >out 2>report &
    eventually grep -q addr2line report
    says 'error[cycle]' 'held by thread "rotator"' 'taken at two_mutexes+0x' '      at two_mutexes+0x'
    kill -TERM $!
    background_exits 143
}

# with_a_lone_library STATUS PATH PROGRAM...
with_a_lone_library() {
    cp "$library" .
    ulimit -c 0
    exits "$1" env PATH="$2" LD_PRELOAD=./librsync.so LIBRSYNC_OPTIONS=deadlock=abort "${@:3}"
}

case_setting_finds_the_detector_by_the_command() {
    with_a_lone_library 134 "/nowhere:$build/bin" "$programs/two_mutexes"
    explains_two_mutexes
}

case_setting_without_a_usable_detector() {
    local why
    for why in 'is neither beside' 'cannot be loaded' 'belongs to another version'; do
        case $why in
            cannot*) echo text >librsync_detector.so ;;
            belongs*) echo 'const char librsync_detector[32] = "0.0.0/1";' |
                ${CC:-cc} -shared -xc -o librsync_detector.so - ;;
        esac
        with_a_lone_library 0 /nowhere /bin/true
        says "librsync: no deadlock reports: librsync_detector.so $why"
        (($(wc -l <report) == 1))
    done
}

# The detector is loaded before glibc's constructor has run.
case_setting_leaves_the_name_and_environment() {
    exits 1 env -i LD_PRELOAD="$library" LIBRSYNC_OPTIONS=deadlock=report /bin/cat /nowhere
    says '/bin/cat: /nowhere'
    exits 0 env -i LD_PRELOAD="$library" LIBRSYNC_OPTIONS=deadlock=report /usr/bin/printenv LIBRSYNC_OPTIONS
}

case_setting_after_chdir_with_the_loader_locked() {
    ulimit -c 0
    ln -s "$library" link.so
    exits 134 env LD_PRELOAD=./link.so LIBRSYNC_OPTIONS=deadlock=abort \
        "$programs/loader_locked" "$programs/loader_locked.so"
    says 'error[' loader_locked.c
}

both_have_reported() {
    (($(grep -c '^error' report) == 2))
}

case_setting_across_two_processes() {
    touch report
    LD_PRELOAD=$library LIBRSYNC_OPTIONS=deadlock=report "$programs/two_processes" 2>>report &
    eventually both_have_reported
    says '2 threads in 2 processes' "taken at $(site child two_processes.c child-holds)"
    never_says 'addr2line'
}

case_setting_in_a_forked_child() {
    ulimit -c 0
    LD_PRELOAD=$library LIBRSYNC_OPTIONS=deadlock=abort exits 0 "$programs/hangs" held_across_fork
    says 'held since before a fork'
}

case_allocators() {
    "$here/../../../tools/require.sh" libjemalloc.so.2:libjemalloc2 libtcmalloc_minimal.so.4:libtcmalloc-minimal4
    ulimit -c 0
    local allocator order
    for allocator in libjemalloc.so.2 libtcmalloc_minimal.so.4; do
        for order in "$allocator:$library" "$library:$allocator"; do
            watch 99 check -- env LD_PRELOAD="$order" orders inversion_in_a_child
            watch 0 profile -- env LD_PRELOAD="$order" contention in_two_processes
            LD_PRELOAD=$order LIBRSYNC_OPTIONS=deadlock=abort exits 0 "$programs/contention" in_two_processes
        done
    done
}
