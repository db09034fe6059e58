#!/bin/bash
# Runs real programs with the library preloaded and checks what they compute.
#
# Usage: run.sh LIBRARY [PROGRAM...]
#        run.sh --needs    names the tools that the programs need
# WRAP is a command to run each preloaded program under, such as 'syncscope run --'.
# shellcheck source=c-tests/suites/project/common.sh
source c-tests/suites/project/common.sh
# shellcheck source=c-tests/suites/programs/checks.sh
source c-tests/suites/programs/checks.sh

if [[ $1 == --needs ]]; then
    echo "${NEEDS[@]}"
    exit
fi

library=$(realpath "$1")
shift
chosen=("${@:-${PROGRAMS[@]}}")
read -ra wrapper <<<"${WRAP:-}"

# preloaded COMMAND...: the dynamic linker leaves a trace of its bindings in $work.
preloaded() {
    "${wrapper[@]}" env LD_PRELOAD="${preload:-$library}" \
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

check_program() {
    "check_$1"
    check_bindings
}

time_limit=240
for program in "${chosen[@]}"; do
    add_case "$program" check_program "$program"
done
run_suite programs
