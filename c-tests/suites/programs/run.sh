#!/bin/bash
# Runs real programs with the library preloaded and checks what they compute.
#
# Usage: run.sh LIBRARY [PROGRAM...]
# WRAP is a command to run each preloaded program under, such as 'syncscope run --'.
# shellcheck source=c-tests/suites/project/common.sh
source c-tests/suites/project/common.sh
# shellcheck source=c-tests/suites/programs/checks.sh
source c-tests/suites/programs/checks.sh

library=$(realpath "$1")
shift
chosen=("${@:-${PROGRAMS[@]}}")
read -ra wrapper <<<"${WRAP:-}"

# preloaded COMMAND...: the dynamic linker leaves a trace of its bindings in $work.
preloaded() {
    timeout -k 5 120 "${wrapper[@]}" env LD_PRELOAD="${preload:-$library}" \
        LD_DEBUG=bindings LD_DEBUG_OUTPUT="$work/trace" "$@"
}

# A right answer proves nothing unless the program really ran on the library.
check_bindings() {
    local providers
    providers=$(tools/bindings.sh --read "$library" "$work"/trace.*) || fail "$providers"
}

needed=()
for program in "${chosen[@]}"; do
    [[ -v NEEDS[$program] ]] || fail "no program '$program'; choose from: ${PROGRAMS[*]}"
    read -ra tools <<<"${NEEDS[$program]}"
    needed+=("${tools[@]}")
done
tools/require.sh "${needed[@]}"

failed=()
for program in "${chosen[@]}"; do
    work=$scratch/$program
    mkdir "$work"
    # Not a condition of `if`, which would switch off errexit inside the check.
    (
        trap 'stop_jobs' EXIT
        "check_$program"
        check_bindings
    ) >"$scratch/log" 2>&1 </dev/null &
    if wait $!; then
        pass "$program"
        [[ -z ${VERBOSE:-} ]] || cat "$scratch/log"
    else
        echo "FAIL $program (status $?)"
        cat "$scratch/log"
        failed+=("$program")
    fi
    rm -rf "$work"
done
((${#failed[@]} == 0)) || fail "programs: ${failed[*]}"
