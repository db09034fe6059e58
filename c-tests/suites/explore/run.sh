#!/bin/bash
# Tests syncscope explore and replay. Each program in bugs/ must be caught and replayed, and neither
# its mended twin nor one in correct/ accused. Every function named case_* in cases/ is a test too.
# Searches are bounded by their runs, so a slow machine changes nothing.
#
# Usage: run.sh BUILD [WORD]    WORD picks the cases that have it in their name.
# With LONG=1 the programs are tried in four builds, with three seeds and more runs.
# shellcheck source=tools/runner.sh
source tools/runner.sh
only=${2:-} parallel=2 time_limit=120 quiet=1

unset RUST_BACKTRACE
here=$(dirname "$(realpath "$0")")
build=$(realpath "$1")
syncscope=$build/bin/syncscope
programs=$build/c-tests/suites/explore

for file in "$here"/../syncscope/support.sh "$here"/cases/*.sh; do
    # shellcheck source=/dev/null
    source "$file"
done

compile() {
    make -s -j"$(nproc)" -f "$here/programs.mk" LIB_DIR="$build/lib" "$@"
}

# is_caught PROGRAM ENDING SEED
is_caught() {
    exits 97 "$syncscope" explore -o report -j 1 --runs 5000 --seed "$3" --schedule schedule -- "$1"
    says "error[$2]" 'to see it again'
    grep -qE '(no|with [123]) preemption' report || fail "too many preemptions"
    exits 97 "$syncscope" replay schedule -- "$1"
    says "error[$2]"
    never_says 'but this time'
}

# is_cleared PROGRAM RUNS SEED
is_cleared() {
    exits 0 "$syncscope" explore -o report -j 1 --runs "$2" --seed "$3" --spurious-wakeups -- "$1"
    says "no failure in $2 runs"
    never_says 'counted neither way'
}

# add_programs FOLDER RUNS SEED [SUFFIX]
add_programs() {
    local source name runs
    for source in "$here"/bugs/* "$here"/correct/*; do
        name=$(basename "${source%.*}") runs=$2
        # Runs of these take milliseconds of real time.
        [[ ! $name =~ children|descriptors|long_loop|generous|patient|spins|rust|cpp|stdio ]] || runs=$((runs / 10))
        if [[ $source == */bugs/* ]]; then
            add_case "caught_$name${4:-}" in_own_directory is_caught "$1/$name" "$(sed -n 's|^// Ends: ||p' "$source")" "$3"
            name+=-fixed
        fi
        add_case "cleared_$name${4:-}" in_own_directory is_cleared "$1/$name" "$runs" "$3"
    done
}

tools/require.sh jq gdb xz:xz-utils script:bsdutils
if [[ -n ${LONG:-} ]]; then
    for flags in '-O0 -g' '-O0 -fno-pie -no-pie' '-O2 -g' '-O2 -fno-pie -no-pie -s'; do
        compile OUT="$programs/builds/${flags// /}" FLAGS="$flags"
        for seed in 2 3 4; do
            add_programs "$programs/builds/${flags// /}" 500 "$seed" " $flags, seed $seed"
        done
    done
else
    compile OUT="$programs" all extras
    add_programs "$programs" 40 1
    add_functions in_own_directory
fi
run_suite explore
