#!/bin/bash
# How quickly syncscope explore runs schedules, and how soon it finds each bug of its test suite.
#
# Usage: explore.sh BUILD    SEEDS is the number of searches for each bug.
set -euo pipefail
syncscope=$(realpath "$1")/bin/syncscope
programs=$(realpath "$1")/c-tests/suites/explore
source=c-tests/suites/explore
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

tools/require.sh jq
make -s -j"$(nproc)" -f $source/programs.mk OUT="$programs"

explore() {
    "$syncscope" explore --json --jobs 1 --schedule "$scratch/schedule" "$@" </dev/null || (($? == 97))
}

echo "Schedules a second on one core"
for program in opposite_order-fixed philosophers-fixed; do
    for option in --calls-only ''; do
        rate=$(explore --seconds 3 $option -- "$programs/$program" | jq '.search | .runs * 1e9 / .elapsed_ns | round')
        printf '  %-22s %-13s %6d\n' "$program" "$option" "$rate"
    done
done

printf '\nUntil the first failure, on one core, over %d seeds\n' "${SEEDS:=9}"
printf '  %-30s %6s %12s %10s %10s\n' program found 'median runs' 'median ms' 'worst ms'
for file in "$source"/bugs/*; do
    program=$(basename "${file%.*}")
    for ((seed = 1; seed <= SEEDS; seed++)); do
        explore --seed "$seed" -- "$programs/$program"
    done | jq -rs '
        def median: sort | .[length / 2 | floor];
        map(.search.elapsed_ns / 1e6 | ceil) as $ms
        | [(map(select(.failed)) | length), (map(.run.number // .search.runs) | median), ($ms | median, max)] | @sh' |
        xargs printf '  %-30s %6d %12d %10d %10d\n' "$program"
done
