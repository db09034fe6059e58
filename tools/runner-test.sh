#!/bin/bash
# Checks the runner on small suites of its own: one that hid a failure would hide every other.
# shellcheck source=c-tests/suites/project/common.sh disable=SC2016 # The inner suites expand.
source c-tests/suites/project/common.sh
parallel=4 quiet=1
unset JOBS VERBOSE

# suite SCRIPT: $out is the calling case's directory.
suite() {
    out=$work bash -c "source tools/runner.sh; $1; run_suite inner"
}

has_ended() {
    ! grep -qs '^State:.[^Z]' "/proc/$1/status"
}

case_a_failed_command_ends_its_case_and_no_other() {
    expect_refusal 'inner: 1 passed, 1 failed' suite 'case_a() { false; true; }; case_b() { true; }; add_functions'
}

case_a_failure_shows_its_output() {
    expect_refusal '    reason' suite 'add_case a sh -c "echo reason >&2; kill -KILL \$\$"'
}

case_selection() {
    expect_equal output "$(suite 'only=b; add_case a false; add_case b true')" $'ok   b\ninner: 1 passed, 0 failed'
    expect_refusal 'no case matches' suite 'only=c; add_case a true'
    expect_refusal 'JOBS must be' suite 'JOBS=0; add_case a true'
}

case_time_limit() {
    expect_refusal 'FAIL a: out of time' suite 'time_limit=1; add_case a sleep 100'
}

case_leftovers_are_killed() {
    suite 'case_a() { sleep 100 & echo $! >"$out/pid"; }; add_functions'
    wait_until 'the child ends' has_ended "$(<"$work/pid")"
}

case_a_signal_ends_the_cases() {
    expect_refusal '' suite 'case_a() { sleep 100 & echo $! >"$out/pid"; kill $$; wait; }; add_functions'
    wait_until 'the child ends' has_ended "$(<"$work/pid")"
}

case_lanes_overlap_each_other_but_not_themselves() {
    suite 'mkfifo "$out/pipe"; parallel=3
        first() { read -r <"$out/pipe"; sleep 0.2; touch "$out/done"; }
        beside() { echo >"$out/pipe"; }
        add_case --lane x first first; add_case --lane x second test -e "$out/done"; add_case beside beside'
}

# Checked outside any case, since the cases' verdicts depend on it.
work=$scratch expect_refusal 'FAIL a: status 1' suite 'add_case a false'
add_functions
run_suite runner
