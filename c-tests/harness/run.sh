#!/bin/bash
# Runs test programs side by side. Each supervises its own cases, of which CASE chooses some.
# Usage: run.sh DIRECTORY RUN...   where a RUN is AREA/FILE:LABEL:glibc|LIBRARY_FILE
# shellcheck source=tools/runner.sh
source tools/runner.sh
parallel=$(($(nproc) + 1)) time_limit=0
[[ -n ${VERBOSE:-} ]] || unset VERBOSE

report_case() {
    if (($2 != 0)) && ! grep -q '^FAIL ' "$4"; then
        echo "FAIL    $1: the program ended with status $2" >>"$4"
    fi
    count_outcomes <"$4"
    if [[ -n ${VERBOSE:-} ]]; then
        cat "$4"
    elif [[ -s $4 ]]; then
        grep -vE '^(ok|skip|differs) ' "$4" || true
        echo "        $1: $(grep -oE '^(ok|skip|differs|FAIL) ' "$4" | sort -r | uniq -c | xargs) ($3 s)"
    fi
}

for run in "${@:2}"; do
    IFS=: read -r name label implementation <<<"$run"
    # A program that is linked with the library cannot run without it.
    [[ $implementation != glibc || ! -e $1/$name.linked ]] || continue
    add_case "[$label] $name" env C_TEST_LABEL="[$label] $name" "$1/$name" "$implementation" "${CASE:-}"
done
run_suite 'C tests'
