# shellcheck shell=bash disable=SC2154,SC2016 # run.sh sets the paths; backquotes are report text.
# Looking at processes and named objects from outside.

# shows TEXT COMMAND...: runs syncscope, whatever its status, and looks for the text.
shows() {
    "$syncscope" "${@:2}" >report || true
    grep -qF -- "$1" report
}

case_inspect_a_deadlock() {
    cp "$programs/two_mutexes-O2" program
    LD_PRELOAD=$library ./program >pid &
    eventually test -s pid
    rm program
    eventually shows 'error[cycle]' inspect $!
    says_then 'waits for mutex `log_lock`, held by thread "rotator"' "$(site reload two_mutexes.c reload-waits)"
    exits 98 "$syncscope" inspect $!
}

case_inspect_a_long_wait() {
    LD_PRELOAD=$library "$programs/contention" runs_on >pid &
    eventually test -s pid
    "$syncscope" inspect --json $! >report
    holds '.findings == [] and (.process.threads | length) == 2'
    holds ".process.threads[] | select(.name == \"reader\").steps[0] |
        [.action, .lock.name, .holders[].tid, .stack[0].line] == [\"waits\", \"table_lock\", $!, $(line contention.c waiter)]"
}

# Its wait records have an earlier format.
case_inspect_the_last_release() {
    library=$build/released/lib/librsync.so
    case_inspect_a_deadlock
    rm pid
    case_inspect_a_long_wait
}

case_inspect_refusals() {
    exits 125 "$syncscope" inspect 4194305
    says 'there is no running process'
}

case_list_semaphores() {
    export NAME=/syncscope-test-$$
    local file=/dev/shm/sem.${NAME#/} with without
    LD_PRELOAD=$library "$programs/contention" awaits_named &
    with=$!
    "$programs/contention" awaits_named &
    without=$!
    # shellcheck disable=SC2064 # The variables are local.
    trap "rm -f $file $file-*; kill $with $without" EXIT
    echo short >"$file-damaged"
    eventually shows "of process $with" list
    eventually shows "of process $without" list
    says "semaphore $NAME-full: value 7" "semaphore $NAME-damaged: cannot be read: damaged"
    "$syncscope" list --json >report
    holds ".objects[] | select(.name == \"$NAME\") | .values == [0] and ([.waiters[].pid] | sort) == ([$with, $without] | sort)"
}

case_list_record_locks() {
    LD_PRELOAD=$library LIBRSYNC_OPTIONS=shm_locks=$PWD setsid "$programs/hangs" record_lock_and_mutex &
    # shellcheck disable=SC2064 # The group is known now.
    trap "kill -KILL -- -$!; remove_table ledger" EXIT
    # For a job of its own, bash would signal the group that the job started in: ours.
    disown $!
    eventually shows "($!) of process $!: bytes 10 to 14 to write" list
    says_then "record locks $PWD/ledger: ranges held: 1" 'held by thread "hangs"'
}
