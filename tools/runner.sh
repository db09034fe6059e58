# shellcheck shell=bash
# The test runner. A suite sources this, lists its cases with add_case or add_functions, and ends with
# run_suite. c-tests/README.md has an example.
#
# A case is a command that runs under errexit, without input, in a process group of its own, which is
# killed when the case ends. $work is its empty directory, and $scratch is shared by the suite.
# JOBS overrides a suite's `parallel`, and VERBOSE shows the output of cases that pass.

set -euo pipefail

# A suite may change these after sourcing.
only=''           # a regular expression that chooses cases by name
parallel=1        # how many cases run at once
time_limit=120    # seconds for each case added from here on; 0 is none
quiet=''          # if set, a case that passes prints nothing
live=''           # if set, output goes straight to the terminal, not to the log

scratch=$(mktemp -d)
runner_dir=$scratch/.runner
mkdir "$runner_dir"
: >"$runner_dir/outcomes"
runner_names=() runner_commands=() runner_lanes=() runner_limits=() runner_waiting=()
# By the number of a running case.
runner_groups=() runner_starts=()
readonly runner_grace=5 runner_timed_out=124

# add_case [--lane LANE] NAME COMMAND...: cases of one lane run one at a time, in the order added.
add_case() {
    local lane=''
    if [[ $1 == --lane ]]; then
        lane=$2
        shift 2
    fi
    [[ $1 =~ $only ]] || return 0
    runner_waiting[${#runner_names[@]}]=1
    runner_names+=("$1") runner_lanes+=("$lane") runner_limits+=("$time_limit")
    runner_commands+=("$(printf '%q ' "${@:2}")")
}

# add_functions [COMMAND...]: adds each function case_NAME, as the last argument of COMMAND if given.
# shellcheck disable=SC2120 # The command is optional.
add_functions() {
    local function
    for function in $(compgen -A function case_); do
        add_case "${function#case_}" "$@" "$function"
    done
}

# in_own_directory COMMAND...
in_own_directory() {
    cd "$work"
    "$@"
}

# Counts the lines of its input that begin with ok, skip, differs or FAIL.
count_outcomes() {
    grep -E '^(ok|skip|differs|FAIL) ' >>"$runner_dir/outcomes" || true
}

# report_case NAME STATUS SECONDS LOG: called as each case ends. A suite may define its own.
report_case() {
    local outcome="ok   $1"
    (($2 == 0)) || outcome="FAIL $1: status $2"
    (($2 != runner_timed_out)) || outcome="FAIL $1: out of time after $3 s"
    count_outcomes <<<"$outcome"
    if (($2 != 0)) || [[ -n ${VERBOSE:-} ]]; then
        echo "$outcome"
        sed 's/^/    /' "$4"
    elif [[ -z $quiet ]]; then
        echo "$outcome"
    fi
}

runner_start() {
    local work=$runner_dir/$1
    mkdir "$work"
    : >"$work.log"
    # Job control gives the case a process group, and leaves SIGINT at its default.
    set -m
    (
        set +m
        [[ -n $live ]] || exec &>"$work.log"
        # With a trap the shell waits for its command, which may have cleaning up to do.
        trap 'exit 143' TERM
        eval "${runner_commands[$1]}"
    ) </dev/null &
    set +m
    runner_groups[$1]=$! runner_starts[$1]=$SECONDS
    unset "runner_waiting[$1]"
}

runner_start_waiting() {
    local next other
    for next in "${!runner_waiting[@]}"; do
        ((${#runner_groups[@]} < ${JOBS:-$parallel})) || break
        for other in "${!runner_groups[@]}"; do
            [[ -z ${runner_lanes[next]} || ${runner_lanes[next]} != "${runner_lanes[other]}" ]] || continue 2
        done
        runner_start "$next"
    done
}

# runner_stop GROUP...: asks the groups to end, and then kills them.
runner_stop() {
    local group deadline=$((SECONDS + runner_grace))
    for group in "$@"; do
        kill -TERM -- "-$group" || true
    done
    for group in "$@"; do
        while kill -0 "$group" && ((SECONDS < deadline)); do
            sleep 0.05
        done
        kill -KILL -- "-$group" || true
    done
} 2>/dev/null

# Reports the cases that have ended or run out of time. Fails if there is none.
runner_collect() {
    local number group seconds status running=${#runner_groups[@]}
    for number in "${!runner_groups[@]}"; do
        group=${runner_groups[number]} seconds=$((SECONDS - runner_starts[number])) status=0
        if ! kill -0 "$group" 2>/dev/null; then
            wait "$group" 2>/dev/null || status=$?
            kill -KILL -- "-$group" 2>/dev/null || true
        elif ((runner_limits[number] > 0 && seconds > runner_limits[number])); then
            runner_stop "$group"
            status=$runner_timed_out
        else
            continue
        fi
        unset "runner_groups[$number]"
        report_case "${runner_names[number]}" "$status" "$seconds" "$runner_dir/$number.log"
        rm -rf "${runner_dir:?}/$number"
    done
    ((${#runner_groups[@]} < running))
}

# Runs the cases added since the last call. As a condition, it would switch off errexit in them.
run_cases() {
    if [[ ! ${JOBS:-1} =~ ^[1-9][0-9]*$ ]]; then
        echo "JOBS must be a positive number, not '$JOBS'" >&2
        exit 2
    fi
    while ((${#runner_waiting[@]} + ${#runner_groups[@]} > 0)); do
        runner_start_waiting
        # `wait -n` has no time limit, and can miss a job that a signal has ended.
        until runner_collect; do
            sleep 0.05
        done
    done
}

runner_count() {
    grep -c "^$1 " "$runner_dir/outcomes" || true
}

# run_suite TITLE: runs the cases and totals them. Fails if one failed, or if there was none.
run_suite() {
    run_cases
    if [[ ! -s $runner_dir/outcomes ]]; then
        echo "$1: no case matches" >&2
        return 1
    fi
    local failed skipped differing extras=''
    failed=$(runner_count FAIL) skipped=$(runner_count skip) differing=$(runner_count differs)
    ((failed == 0)) || { echo && grep '^FAIL ' "$runner_dir/outcomes"; }
    sed -n 's/^skip [^:]*://p' "$runner_dir/outcomes" | sort | uniq -c | sed -E 's/^ *([0-9]+) /skipped \1:/'
    ((skipped == 0)) || extras+=", $skipped skipped"
    ((differing == 0)) || extras+=", $differing documented differences seen on glibc"
    echo "$1: $(runner_count ok) passed, $failed failed$extras"
    ((failed == 0))
}

trap 'runner_stop "${runner_groups[@]}"; rm -rf "$scratch"' EXIT
trap 'exit 129' HUP
trap 'exit 130' INT
trap 'exit 143' TERM
