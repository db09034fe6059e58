#!/bin/bash
# Runs test programs side by side and totals their cases.
# Usage: run.sh DIRECTORY RUN...   where a RUN is AREA/FILE:LABEL:glibc|LIBRARY_FILE
# Reads CASE, JOBS and VERBOSE from the environment.
set -uo pipefail

directory=$1
shift
logs=$(mktemp -d)
trap 'rm -rf "$logs"' EXIT
[[ -n ${VERBOSE:-} ]] || unset VERBOSE

run_program() {
    local name label implementation log=$2
    IFS=: read -r name label implementation <<<"$1"
    local program=$directory/$name start=$SECONDS
    # A program that is linked with the library cannot run without it.
    if [[ $implementation == glibc && -e $program.linked ]]; then
        return
    fi
    C_TEST_LABEL="[$label] $name" "$program" "$implementation" "${CASE:-}" >"$log" 2>&1
    local status=$?
    if ((status != 0)) && ! grep -q '^FAIL ' "$log"; then
        echo "FAIL    [$label] $name: the program ended with status $status" >>"$log"
    fi
    if [[ -n ${VERBOSE:-} ]]; then
        cat "$log"
    elif [[ -s $log ]]; then
        grep -vE '^(ok|skip|differs) ' "$log"
        local tally
        tally=$(grep -oE '^(ok|skip|differs|FAIL) ' "$log" | sort -r | uniq -c | xargs)
        echo "        [$label] $name: $tally ($((SECONDS - start)) s)"
    fi
}

outcomes() {
    find "$logs" -type f -exec grep -h "^$1 " {} +
}

count() {
    outcomes "$1" | wc -l
}

started=0
for run in "$@"; do
    ((started < ${JOBS:-$(($(nproc) + 1))})) || wait -n
    run_program "$run" "$logs/$started" &
    started=$((started + 1))
done
wait

passed=$(count ok) failed=$(count FAIL) skipped=$(count skip) differing=$(count differs)
echo
outcomes FAIL
outcomes skip | cut -d: -f2- | sort | uniq -c | sed -E 's/^ *([0-9]+) /skipped \1:/'
echo "$skipped skipped, $differing documented differences seen on glibc"
echo "$passed passed, $failed failed"
if ((passed + failed + skipped + differing == 0)); then
    echo "no case matches" >&2
    exit 1
fi
((failed == 0))
