# shellcheck shell=bash disable=SC2154,SC2016 # run.sh sets the paths; backquotes are report text.
# Python programs are explained in Python's terms. PYTHON names another interpreter to try.

python=$("${PYTHON:-python3}" -c 'import sys; print(sys.executable)')
threads=("$python" -S "$here/programs/threads.py")

python_site() {
    site "$1" threads.py "$2"
}

explains_python_locks() {
    says_then 'holds Lock `accounts`' "taken at $(python_site nest outer)"
    says_then 'waits for Lock `audit`, held by thread "prüfer"' "at $(python_site nest inner)"
    says 'waits for Lock `accounts`, held by thread "payer"' '| with inner:'
    never_says threading.py
}

# inspect_python STATUS SCENARIO TEXT: inspects it, without the library, until the report has TEXT.
inspect_python() {
    "${threads[@]}" "$2" &
    eventually inspection_says $! "$3"
    exits "$1" "$syncscope" inspect $!
    mv out report
    kill -KILL $!
}

inspection_says() {
    "$syncscope" inspect "$1" >report 2>&1 || true
    grep -qF -- "$2" report
}

case_python_locks_in_opposite_order() {
    watch 98 run -- "${threads[@]}" opposite
    says 'error[cycle]: deadlock: 2 threads wait for each other'
    explains_python_locks
    runs_on_after_a_warning "${threads[@]}" opposite_while_busy
    never_says deadlock
    explains_python_locks
}

case_python_without_the_library() {
    inspect_python 98 opposite 'error[cycle]'
    explains_python_locks
    says 'thread "MainThread"'
    says_then 'waits for thread "prüfer"' "$(python_site opposite joins)"
}

case_python_explicit_acquire() {
    watch 98 run -- "${threads[@]}" explicit
    says_then 'holds Lock `audit`' "taken at $(python_site acquire_both acquires)"
    says_then 'waits for Lock `audit`, held by thread "auditor"' "$(python_site acquire_both acquires-next)"
}

case_python_rlocks_beside_a_running_thread() {
    watch 98 run -- "${threads[@]}" rlocks
    says_then 'holds RLock `stores[0].guard`' "$(python_site copy_to guard-held)"
    says_then 'waits for RLock `stores[1].guard`, held by thread "MainThread"' "$(python_site copy_to guard-awaited)"
}

case_python_relock() {
    watch 98 run -- "${threads[@]}" relock
    says 'a thread waits for its own Lock' "taken at $(python_site relock locks)"
    says_then 'waits for Lock `own`, which it holds itself' "$(python_site relock relocks)"
}

case_python_queue() {
    inspect_python 0 never_done 'in Queue.get'
    says_then 'waits for Queue `jobs`, in Queue.get' "$(python_site consume gets)"
    says_then 'waits for Queue `jobs`, in Queue.join' "$(python_site never_done awaits-jobs)"
}

case_python_processes() {
    watch 98 run -- "${threads[@]}" processes
    says '2 threads in 2 processes' 'waits for Lock `orders`' "taken at $(python_site cross crosses)"
}

case_python_fork() {
    watch 98 run -- "${threads[@]}" forked
    says 'waits for Lock `audit`' 'a child of fork'
}

case_python_waits_before_reading() {
    watch 98 run -- "${threads[0]}" -c 'import subprocess as s; s.Popen("yes", stdout=s.PIPE).wait()'
    says 'waits for child process "yes"' 'from Popen.wait' 'other end is open in process "python'
}

for scenario in in_order released_by_another; do
    eval "case_python_innocent_$scenario() { watch 0 run -- \"\${threads[@]}\" $scenario; says_nothing; }"
done

case_python_gate_that_a_handler_opens() {
    touch report
    "$syncscope" run -- "${threads[@]}" gate_opened_by_sigterm 2>report &
    eventually grep -q 'the program runs on' report
    kill -TERM $!
    background_exits 0
    never_says deadlock
}

all_are_ready() {
    [[ $(grep -sc ready out) == 6 ]]
}

# Even a suspicion would have been reported after eleven seconds.
case_a_python_service_is_idle() {
    local scenario pid pids=()
    for scenario in event without_a_handler join pause sleep asyncio; do
        "$syncscope" run -- "${threads[@]}" idle_$scenario >>out 2>>report &
        pids+=($!)
    done
    eventually all_are_ready
    sleep 11
    says_nothing
    kill -TERM "${pids[@]}"
    for pid in "${pids[@]}"; do
        background_exits $((pid == pids[1] ? 143 : 0)) "$pid"
    done
    never_says deadlock
}
