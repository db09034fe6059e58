#!/bin/bash
# Usage: run.sh PROGRAMS RESULTS LIBRARY
# Runs the built suite on glibc and then on LIBRARY, and prints the verdicts side by side.
# ONLY is a regular expression that chooses tests; JOBS says how many run at once.
# shellcheck source=tools/runner.sh
source tools/runner.sh
parallel=32
export LC_ALL=C

programs=$(realpath "$1")
results=$(realpath -m "$2")
library=$(realpath -e "$3")

# glibc fails these, and the library must not.
priority_tests=" pthread_rwlock_rdlock/2-1 pthread_rwlock_rdlock/2-2 pthread_rwlock_unlock/3-1 "

# These give a woken thread 100 microseconds or one yield to run: a race, unless threads take
# strict turns.
one_cpu_tests=" pthread_cond_signal/1-1 pthread_cond_init/1-3 "
one_cpu=(taskset --cpu-list "$(awk -F'[\t,-]' '/^Cpus_allowed_list/ { print $2 }' /proc/self/status)")

# This starts 10,000 threads, which would upset the timing of the others. It runs last, alone.
heavy_test=pthread_cond_broadcast/1-2

verdict_of() {
    case $1 in
    0) echo pass ;;
    1) echo FAIL ;;
    2) echo unresolved ;;
    4) echo unsupported ;;
    5) echo untested ;;
    99) echo NOT-LOADED ;;
    124) echo TIMEOUT ;;
    *) echo "EXIT-$1" ;;
    esac
}

report_case() {
    mkdir -p "$results/$implementation/${1%/*}"
    cp "$4" "$results/$implementation/$1.log"
    verdict_of "$2" >"$results/$implementation/$1.verdict"
}

# add_test TEST PRELOAD
add_test() {
    local lane='' launcher=()
    [[ $one_cpu_tests != *" $1 "* ]] || launcher=("${one_cpu[@]}")
    # Some tests in each of these directories use the same name in /dev/shm.
    [[ $1 != sem_init/* && $1 != sem_unlink/* ]] || lane=${1%/*}
    add_case --lane "$lane" "$1" in_own_directory "${launcher[@]}" env LD_PRELOAD="$2" "$programs/$1.test"
}

# run_all IMPLEMENTATION PRELOAD
run_all() {
    local implementation=$1 test
    echo "Running ${#tests[@]} tests on $1"
    time_limit=30
    for test in "${tests[@]}"; do
        [[ $test == "$heavy_test" ]] || add_test "$test" "$2"
    done
    run_cases
    time_limit=180
    [[ " ${tests[*]} " != *" $heavy_test "* ]] || add_test "$heavy_test" "$2"
    run_cases
}

mapfile -t tests < <(find "$programs" -name '*.test' -printf '%P\n' | sed 's/\.test$//' | grep -E -- "${ONLY:-.}" | sort -V)
if ((${#tests[@]} == 0)); then
    echo "conformance: no test matches '${ONLY:-.}'" >&2
    exit 2
fi
if chrt --fifo 10 true 2>/dev/null; then
    one_cpu+=(chrt --fifo 1)
else
    echo "No right to real-time scheduling: the three rwlock priority tests cannot be judged."
    priority_tests=
fi

ulimit -c 0
rm -rf "$results"
run_all glibc ""
run_all rsync "$library"

failures=0 glibc_passes=0 rsync_passes=0
printf '\n%-46s %-12s %s\n' test glibc rsync-posix
for test in "${tests[@]}"; do
    glibc=$(<"$results/glibc/$test.verdict")
    rsync=$(<"$results/rsync/$test.verdict")
    note=
    [[ $glibc != pass ]] || ((++glibc_passes))
    if [[ $rsync == pass ]]; then
        ((++rsync_passes))
    elif [[ $glibc == pass || $priority_tests == *" $test "* || $rsync == NOT-LOADED ]]; then
        ((++failures))
        note="  <- must pass; see $2/rsync/$test.log"
    fi
    printf '%-46s %-12s %s%s\n' "$test" "$glibc" "$rsync" "$note"
done

echo
echo "Of ${#tests[@]} tests, glibc passes $glibc_passes and rsync-posix $rsync_passes."
if ((failures > 0)); then
    echo "FAIL: rsync-posix fails $failures that it must pass." >&2
    exit 1
fi
