# shellcheck shell=bash disable=SC2154,SC2016 # run.sh sets the paths, and reports have backquotes.

case_replay_fails_100_times_of_100() {
    explore 97 --runs 500 --schedule schedule -- odd world
    local world
    world=$(grep -o 'world 0x.*' report)
    for attempt in $(seq 100); do
        # Addresses, random numbers and the time are the same, whatever the environment.
        exits 97 env "$(printf "V%0${attempt}d" 0)=1" "$syncscope" replay schedule -- "$programs/odd" world
        [[ $(<out) == "$world" ]] || fail "$(<out) is not $world"
    done
    says 'is preempted before it writes `counter`'
}

case_replay_under_gdb() {
    explore 97 --runs 500 --schedule schedule -- odd world
    local world
    world=$(grep -o 'world 0x.*' report)
    printf '%s\n' run backtrace 'print counter' run 'print counter + 10' >commands
    exits 97 "$syncscope" replay --gdb schedule -- "$programs/odd" world <commands
    cat out >>report
    says "$world" 'SIGABRT' 'in main' '$1 = 1' '$2 = 11'
}

case_replay_under_gdb_with_a_breakpoint_on_the_switch() {
    explore 97 --runs 500 --schedule schedule -- optimised
    printf '%s\n' "break $(at bugs/lost_update.c add)" run continue continue 'print balance' >commands
    exits 97 "$syncscope" replay --gdb schedule -- "$programs/optimised" <commands
    cp out report
    says 'hit Breakpoint 2, deposit' 'SIGABRT' '$1 = 1'
}

case_replay_under_gdb_stops_at_a_deadlock() {
    explore 97 --runs 500 --schedule schedule -- opposite_order
    printf '%s\n' run 'thread apply all backtrace' >commands
    exits 97 "$syncscope" replay --gdb schedule -- "$programs/opposite_order" <commands
    (($(grep -c "in transfer .*$(at bugs/opposite_order.c second)" out) == 2)) || fail "$(<out)"
}

# refuses FILE MESSAGE [PROGRAM]
refuses() {
    exits 125 "$syncscope" replay "$1" -- "$programs/${3:-lost_update}"
    says "$2"
}

case_replay_refuses_what_does_not_fit() {
    explore 97 --runs 500 --schedule schedule -- lost_update
    refuses schedule 'has changed since schedule was written' lost_update-fixed
    refuses missing 'cannot read missing'
    refuses "$programs/hello" 'is not a schedule file'
    : >bad && refuses bad 'is empty'
    head -c -20 schedule >bad && refuses bad 'cut short'
    jq '.version = 2' schedule >bad && refuses bad 'has version 2'
    jq 'del(.segments[1].thread)' schedule >bad && refuses bad '`segments[1].thread` is missing'
    jq '.segments |= map(.thread += 50)' schedule >bad && refuses bad 'but this time it exits with status 0'
}

case_replay_reads_a_file_as_editors_save_it() {
    explore 97 --runs 500 --schedule schedule -- lost_update
    sed 's/$/\r/' schedule | iconv -t UTF-16 >saved
    exits 97 "$syncscope" replay saved -- "$programs/lost_update"
}
