#!/bin/bash
# Tests syncscope on the programs in programs/. Every function named case_* in cases/ is a test;
# they mostly sleep, so many run at once.
#
# Usage: run.sh BUILD [WORD]    WORD picks the cases that have it in their name.
set -euo pipefail

here=$(dirname "$(realpath "$0")")
build=$(realpath "$1")
word=${2:-}
# shellcheck disable=SC2034 # Used by the cases.
syncscope=$build/bin/syncscope library=$build/lib/librsync.so
programs=$build/c-tests/suites/syncscope

for file in "$here"/support.sh "$here"/cases/*.sh; do
    # shellcheck source=/dev/null
    source "$file"
done

if [[ $word == --case ]]; then
    trap 'jobs -p | xargs -r kill -KILL 2>/dev/null || true' EXIT
    "case_$3"
    exit
fi

"$here/../../../tools/require.sh" jq dot:graphviz objcopy:binutils script:bsdutils
make -s -j"$(nproc)" -f "$here/programs.mk" SOURCE="$here/programs" OUT="$programs" LIB_DIR="$build/lib"

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

# Each case has a directory and a process group of its own.
run_case() {
    mkdir "$scratch/$1"
    cd "$scratch/$1"
    timeout -k 1 90 "$here/run.sh" "$build" --case "$1" </dev/null &>"$scratch/$1.log" &
    wait $! || touch "$scratch/$1.failed"
    kill -KILL -- -$! 2>/dev/null || true
}

mapfile -t names < <(compgen -A function case_ | sed 's/^case_//' | grep -F -- "$word")
for name in "${names[@]}"; do
    (($(jobs -pr | wc -l) < 12)) || wait -n
    run_case "$name" &
done
wait

failed=0
for name in "${names[@]}"; do
    if [[ -e $scratch/$name.failed ]]; then
        failed=$((failed + 1))
        echo "FAILED: $name"
        sed 's/^/    /' "$scratch/$name.log"
    fi
done
echo "syncscope: $((${#names[@]} - failed)) passed, $failed failed"
((failed == 0 && ${#names[@]} > 0))
