#!/bin/bash
# Makes each target, carries on after a failure, and ends with a summary.
# Usage: run-suites.sh TARGET[:LANE]...
# Targets without a lane run in turn. Each lane runs beside them at a lower priority, and then a
# target's output is held until it ends. UNAVAILABLE names targets that cannot run here.
# shellcheck source=tools/runner.sh
source tools/runner.sh
parallel=$# time_limit=0
[[ $* == *:* ]] || live=1

# make_target TARGET NICENESS
make_target() {
    printf '\n== %s\n' "$1"
    nice -n "$2" "${MAKE:-make}" --no-print-directory "$1"
}

summary=() result=0
report_case() {
    local outcome=ok
    (($2 == 0)) || outcome=FAIL result=1
    cat "$4"
    summary+=("$(printf '%-4s %4d s  make %s' $outcome "$3" "$1")")
}

for target in "$@"; do
    if [[ $target == *:* ]]; then
        add_case --lane "${target#*:}" "${target%:*}" make_target "${target%:*}" 5
    else
        add_case --lane main "$target" make_target "$target" 0
    fi
done
run_cases

printf '\n== Summary, after %d s\n' $SECONDS
printf '%s\n' "${summary[@]}"
for target in ${UNAVAILABLE:-}; do
    echo "NOT RUN      make $target: its input is absent"
done
((result == 0))
