# shellcheck shell=bash disable=SC2154,SC2016 # run.sh sets the paths; backquotes are report text.
# Where every thread is: from `inspect`, after a signal and after a timeout.

shows_the_sleepers() {
    says_then 'sleeps, in sleep' "$(site zoo waits.c sleeps)"
    says_then 'waits for mutex `index_lock`, held by thread "waits' "$(site take_index waits.c takes-index)"
    says_then 'waits for events on descriptors, in epoll_wait' "$(site await_events waits.c polls)"
    says_then 'waits for a signal' "$(site nap_in_handler waits.c handler-naps)"
    says "interrupted by SIGUSR2 at $(site be_interrupted waits.c raises)"
    says_then 'to call exec or end (uninterruptibly' "$(site vfork_for_ever waits.c vforks)"
}

# zoo_is_settled PID: the last of its sleepers to start has a child.
zoo_is_settled() {
    "$syncscope" inspect --json "$1" >settled
    jq -e '[.process, .descendants[]] | [.[].threads[].call] |
        (["clock_nanosleep", "futex", "epoll_wait", "vfork"] - . == []) and (map(select(. == "pause")) | length == 2)' settled >/dev/null
}

case_threads_of_any_process() {
    "$programs/waits-O2" zoo >pid &
    eventually zoo_is_settled $!
    eventually shows "$(site spin waits.c spins)" inspect $!
    shows_the_sleepers
    says_then 'is running' "$(site spin waits.c spins)"
    "$syncscope" inspect --json $! >report
    holds '.findings == [] and (.descendants | length) == 1'
    holds ".process.threads[] | select(.name == \"poller\") | [.state, .stack[0].line] == [\"sleeping\", $(line waits.c polls)]"
}

# It is stopped while signals arrive, also by a syncscope that is killed.
case_threads_are_left_as_they_were() {
    "$programs/waits" restless >out &
    local program=$! sent
    eventually test -s out
    for ((sent = 0; sent < 200; sent++)); do
        ((sent % 25)) || timeout -s KILL "0.$((sent / 25 + 1))" "$syncscope" inspect $program >/dev/null &
        kill -RTMIN $program
        sleep 0.005
    done
    eventually shows 'restless (waits.c' inspect $program
    touch 'done'
    background_exits 0 $program
    [[ $(tail -n 1 out) == 200 ]] || fail "it counted $(tail -n 1 out) of 200 signals"
}

case_threads_without_rights() {
    local as_nobody=()
    ((EUID)) || as_nobody=(setpriv --bounding-set=-all --inh-caps=-all)
    "$programs/waits" undumpable >pid &
    eventually test -s pid
    exits 125 "${as_nobody[@]}" "$syncscope" inspect $!
    says "may not read the memory of process $!" CAP_SYS_PTRACE
    grep -q "thread \"waits\" ($!)" out
}

case_threads_after_a_timeout() {
    watch 124 check --timeout 2 -- waits stopped_peer
    says 'timeout: this is where every thread was' 'is stopped'
    says_then 'waits to read from empty pipe' "$(site drain waits.c reads)"
    has_ended "$(<out)" || fail "the program is still there"
    watch 124 run --json --timeout 0.5 -- sleep 60
    holds '.findings == [] and .interruption.cause == "timeout" and .interruption.processes[0].name == "sleep"'
    watch 0 run --timeout 60 -- true
    says_nothing
    watch 125 run --timeout 0 -- true
}

case_threads_at_sigterm() {
    "$syncscope" run -- "$programs/waits" zoo >pid 2>report &
    eventually zoo_is_settled $!
    kill -TERM $!
    background_exits 143
    says 'interrupted by SIGTERM'
    shows_the_sleepers
}

case_threads_of_a_program_that_handles_the_signal() {
    "$syncscope" run --json -- "$programs/waits" service >pid 2>report &
    eventually test -s pid
    eventually sh -c '"$0" inspect "$1" | grep -q "futex .gate"' "$syncscope" "$(<pid)"
    kill -TERM $!
    background_exits 0
    holds '.interruption | .cause == "SIGTERM" and .processes[0].threads[1].steps[0].lock.name == "gate"'
}

# The terminal kills the program before the command can look.
case_threads_at_ctrl_c() {
    mkfifo keys
    env --default-signal=INT script -qec "exec $syncscope run -- $programs/waits zoo >pid 2>report" /dev/null <keys >out &
    exec 3>keys
    eventually test -s pid
    eventually zoo_is_settled "$(<pid)"
    sleep 1.5
    printf '\003' >&3
    background_exits 130
    says 'interrupted by SIGINT' 'was last seen with 6 threads'
    shows_the_sleepers
}
