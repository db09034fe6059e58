# shellcheck shell=bash disable=SC2154,SC2016 # run.sh sets the paths, and reports have backquotes.
# What is controlled, and what becomes of runs that are not.

case_spurious_wakeups_are_an_option() {
    explore 0 --runs 100 -- spurious
    explore 97 --runs 100 --spurious-wakeups -- spurious
    says 'wakes for no reason'
}

case_calls_only() {
    explore 0 --runs 100 --calls-only -- lost_update
    explore 97 --runs 500 --calls-only -- split_critical_section
    explore 0 --runs 2 --calls-only -- spins
    never_says 'too long'
}

case_race_late_in_a_loop() {
    explore 97 --runs 500 -- late_race
    says 'reads `total` as 5000'
}

case_delay_is_limited() {
    explore 0 --runs 100 -- odd late
    says '--max-delay'
    explore 97 --runs 100 --max-delay 3 -- odd late
    says 'held up for 2.00 s'
    explore 0 --runs 100 --max-delay 0 -- ordered_by_a_short_sleep
}

case_input_from_a_file_a_pipe_and_a_terminal() {
    seq 2000 >numbers
    explore 0 --runs 10 --outputs --json -- odd echo <numbers
    holds --rawfile numbers numbers '[.outputs[].stdout] == [$numbers]'
    # The data comes only once the program has been seen to want it.
    { sleep 0.3 && cat numbers; } | exits 0 "$syncscope" explore -j 2 --runs 10 --outputs --json -o report -- "$programs/odd" echo
    holds --rawfile numbers numbers '[.outputs[].stdout] == [$numbers]'
    printf 'typed\n\004' | script -qec "'$syncscope' explore --runs 4 --outputs --json -o report -- '$programs/odd' echo" /dev/null
    holds '[.outputs[].stdout] == ["typed\n"]'
}

case_input_that_is_never_read_need_not_end() {
    mkfifo silent
    explore 0 --runs 5 -- hello <>silent
    explore 0 --runs 5 -- hello < <(yes)
}

case_wrappers_are_followed_through_exec() {
    explore 97 --runs 500 --schedule schedule -- env A=1 stdbuf -oL lost_update
    says 'is preempted before it writes `balance`'
    PATH=$programs:$PATH exits 97 "$syncscope" replay schedule -- env A=1 stdbuf -oL lost_update
}

case_threads_before_main_in_a_library() {
    echo 'int main(void) { return 0; }' | "$CC" -x c - -o host -Wl,--no-as-needed -L"$programs" -Wl,-rpath,"$programs" -learly
    explore 97 --runs 500 -- ./host
    says "$(at programs/early.c add)"
}

case_programs_linked_with_the_library() {
    explore 97 --runs 2000 -- linked
    says 'waits on `not_empty`'
    explore 0 --runs 10 --json -- toolkit
    holds '.search.passed == 10'
}

case_xz_gives_the_right_output() {
    seq 60000 >numbers
    exits 0 "$syncscope" explore --runs 3 --outputs --json -o report -- xz -T2 -0 --block-size=65536 <numbers
    holds '.search.passed == 3 and .search.threads == 3 and (.outputs | length) == 1'
    exits 0 "$syncscope" replay xz.1.schedule -- xz -T2 -0 --block-size=65536 <numbers
    xz -d <out | cmp - numbers
}

case_runs_that_disturb_each_other_are_not_accused() {
    exits 0 "$syncscope" explore -j 2 --runs 4 -- "$programs/odd" exclusive
}

case_endless_run_is_not_judged() {
    explore 0 --runs 1 -- odd endless
    says 'nothing was judged' 'went on for too long'
}

case_polling_for_a_signal_is_not_judged() {
    explore 0 --runs 1 -- odd daemon
    says 'nothing was judged' 'waited in vain'
}

all_have_ended() {
    local pid
    for pid in $(<pids); do
        has_ended "$pid" || return 1
    done
}

has_lingered() {
    [[ -e pids ]] && (($(wc -l <pids) == 4))
}

case_nothing_outlives_the_command() {
    local signal
    for signal in INT KILL; do
        rm -f pids
        env --default-signal=INT "$syncscope" explore -j 1 --seconds 100 -- "$programs/odd" linger >report &
        eventually has_lingered
        kill "-$signal" $!
        background_exits $((128 + $(kill -l "$signal")))
        eventually all_have_ended
        [[ $signal == KILL ]] || says 'until interrupted'
    done
}

case_bad_requests() {
    explore 125 -- static
    says 'statically linked'
    cp "$programs/hello" privileged && chmod u+s privileged
    explore 125 -- ./privileged
    says 'set-user-ID'
    echo 'int main(void) { return 0; }' | "$CC" -x c - -o sanitized -fsanitize=thread
    explore 125 -- ./sanitized
    says 'ThreadSanitizer'
    explore 127 -- ./missing
    echo 'int main(void) { return 0; }' | "$CC" -x c - -o orphan -Wl,--no-as-needed -L"$programs" -learly
    explore 127 -- ./orphan
    says 'cannot start ./orphan' 'libearly.so'
    for option in '--seconds 0' '--seconds nan' '--runs 0' '--runs -1' '--seed x' '--max-delay -1' '--schedule nowhere/a' '--schedule a -o a'; do
        # shellcheck disable=SC2086 # Two words.
        explore 125 $option -- hello
    done
}
