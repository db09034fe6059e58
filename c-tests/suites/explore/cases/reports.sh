# shellcheck shell=bash disable=SC2154,SC2016 # run.sh sets the paths, and reports have backquotes.
# What explore says.

# explore STATUS [OPTION...] -- PROGRAM [ARGUMENT...]: leaves the report in `report`.
explore() {
    PATH=$programs:$PATH exits "$1" "$syncscope" explore -j 1 "${@:2}"
    cat out >>report
}

# at FILE MARK: as a story writes the line.
at() {
    echo "$(basename "$1"):$(line "../$1" "$2")"
}

case_story_of_a_lost_update() {
    explore 97 --runs 500 -- lost_update
    says 'error[signal]: lost_update aborts (SIGABRT)' 'thread 1 (deposit)' 'with 1 preemption' "balance == 2' failed" \
        'syncscope replay lost_update.schedule -- lost_update'
    grep -q "$(at bugs/lost_update.c add) .*balance++.* reads \`balance\` as 0$" report || fail "no read"
    says_then 'reads `balance` as 0' 'is preempted before it writes `balance`'
    grep -q "$(at bugs/lost_update.c check) .* reads \`balance\` as 1" report || fail "no last read"
}

case_story_of_a_deadlock() {
    explore 97 --runs 500 -- opposite_order
    says 'error[deadlock]' 'none of these can go on' "$(at bugs/opposite_order.c second)" \
        'waits for `accounts[1]`, held by thread 2' 'waits for `accounts[0]`, held by thread 1'
}

case_story_of_a_crash_and_of_a_spin() {
    explore 97 --runs 500 -- null_after_check
    grep -q "$(at bugs/null_after_check.c use) .* gets SIGSEGV" report || fail "no crash"
    explore 97 --runs 500 -- set_then_test
    says 'spins for ever' 'spins on `wants[0]`' 'spins on `wants[1]`'
}

case_story_stays_short_among_a_hundred_threads() {
    explore 97 --runs 2000 --seed 2 -- half_written_pair
    says 'starts threads 1 to 99' 'is preempted before it writes `high`' 'thread 100 (check)' 'with 1 preemption'
    (($(wc -l <report) < 45)) || fail "too long"
}

case_story_in_cpp_and_rust() {
    explore 97 --runs 2000 -- cpp_empty_then_pop
    says 'thread 1 (work)' 'locks `guard`' "$(at bugs/cpp_empty_then_pop.cpp take)"
    explore 97 --runs 2000 -- rust_load_then_store
    says '(helper)' 'HITS' "$(at bugs/rust_load_then_store.rs store)"
    never_says 'atomic.rs'
}

case_one_instruction_is_split() {
    explore 97 --runs 500 -- optimised
    says 'is preempted before it writes `balance`'
    explore 97 --runs 500 -- stripped
    says 'stripped+0x' 'is preempted before it writes memory #1'
}

case_json_and_page() {
    explore 97 --runs 500 --json --html page.html -- lost_update
    holds '.version == 1 and .failed and .search.seed == 1 and .run.ending == {kind: "signal", signal: 6}'
    holds --argjson line "$(line ../bugs/lost_update.c add)" \
        '[.run.story[].steps[] | select(.action == "write" and .variable == "balance" and .value == 1 and .stack[0].line == $line)] | length == 2'
    (($(grep -c 'class="lane"' page.html) == 3)) || fail "not three lanes"
    ! grep -qE '<script|src=|href=|url\([^#]' page.html || fail "the page fetches something"
}

case_no_failure_proves_nothing() {
    explore 0 --runs 30 -- lost_update-fixed
    says 'no failure in 30 runs' 'This proves nothing'
    [[ ! -e lost_update-fixed.schedule ]] || fail "a schedule was written"
}

case_failure_on_every_schedule() {
    explore 97 --runs 20 --html page.html -- odd fail
    says 'exits with status 3, and no schedule that was tried ends well' '20 of 20 runs failed' 'no such <b>file</b>'
    never_says $'\033'
    grep -qF '&lt;b&gt;' page.html || fail "markup is not escaped"
    explore 97 -- false
    says 'started no thread'
}

case_failure_that_does_not_repeat() {
    explore 97 --runs 20 -- odd once
    says 'does not fail every time'
    never_says 'syncscope replay'
}

case_outputs() {
    explore 0 --runs 300 --outputs --json -- hello
    holds '[.outputs[].stdout | gsub("\n"; "")] | sort == ["012", "021", "102", "120", "201", "210"]'
    cp report listing
    for index in 0 1 2 3 4 5; do
        exits 0 "$syncscope" replay "$(jq -r ".outputs[$index].schedule" listing)" -- "$programs/hello"
        jq -j ".outputs[$index].stdout" listing | cmp - out
    done
}

case_same_seed_same_result() {
    for attempt in 1 2; do
        exits 97 "$syncscope" explore --json -j 1 --seed 7 --runs 2000 -- "$programs/peterson_reversed"
        jq "[.run.number, .run.story[].steps[].text]" out >"story$attempt"
    done
    cmp story1 story2
}
