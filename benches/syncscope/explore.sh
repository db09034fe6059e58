#!/bin/bash
# How quickly syncscope explore runs schedules, and how soon it finds each bug of its test suite.
#
# Times are CPU time of the whole command, which other load disturbs least.
#
# Usage: explore.sh BUILD    SEEDS is the number of searches for each bug.
set -euo pipefail
syncscope=$(realpath "$1")/bin/syncscope
programs=$(realpath "$1")/c-tests/suites/explore
unset RUST_BACKTRACE
source=c-tests/suites/explore
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

tools/require.sh jq
make -s -j"$(nproc)" -f $source/programs.mk OUT="$programs"

# Prints the report, with the milliseconds as `ms`.
explore() {
    local TIMEFORMAT='%U + %S'
    { time "$syncscope" explore --json -o "$scratch/report" --jobs 1 --schedule "$scratch/schedule" "$@" </dev/null ||
        (($? == 97)); } 2>"$scratch/time"
    jq ".ms = (($(<"$scratch/time")) * 1000 | round)" "$scratch/report"
}

echo "Schedules a second on one core"
for program in opposite_order-fixed stolen_wakeup-fixed; do
    for option in --calls-only ''; do
        rate=$(explore --runs 2000 $option -- "$programs/$program" | jq '.search.runs * 1000 / .ms | round')
        printf '  %-22s %-13s %6d\n' "$program" "$option" "$rate"
    done
done

printf '\nUntil the report, shrinking included, over %d seeds\n' "${SEEDS:=5}"
printf '  %-30s %6s %12s %10s %10s\n' program found 'median runs' 'median ms' 'worst ms'
for file in "$source"/bugs/*; do
    program=$(basename "${file%.*}")
    for ((seed = 1; seed <= SEEDS; seed++)); do
        explore --runs 5000 --seed "$seed" -- "$programs/$program"
    done | jq -rs '
        def median: sort | .[length / 2 | floor];
        [(map(select(.failed)) | length), (map(.run.number // .search.runs) | median), (map(.ms) | median, max)] | @sh' |
        xargs printf '  %-30s %6d %12d %10d %10d\n' "$program"
done
