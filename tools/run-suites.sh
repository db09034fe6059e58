#!/bin/bash
# Makes each target in turn, carries on after a failure, and ends with a summary.
# Usage: run-suites.sh TARGET...
# UNAVAILABLE names targets that cannot run here.
set -uo pipefail

summary=()
status=0
for target in "$@"; do
    printf '\n== %s\n' "$target"
    started=$SECONDS
    result=ok
    ${MAKE:-make} --no-print-directory "$target" || result=FAIL status=1
    summary+=("$(printf '%-4s %4d s  make %s' $result $((SECONDS - started)) "$target")")
done
printf '\n== Summary\n'
printf '%s\n' "${summary[@]}"
for target in ${UNAVAILABLE:-}; do
    echo "NOT RUN      make $target: its input is absent"
done
exit $status
