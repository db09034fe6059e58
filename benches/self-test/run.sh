#!/bin/bash
# Usage: run.sh DIRECTORY
# Checks that the benchmark built in DIRECTORY works and cannot be fooled. It judges no speed.

# shellcheck source=c-tests/suites/project/common.sh
source c-tests/suites/project/common.sh
directory=$1

# expect_refusal MESSAGE OPTION...
expect_refusal() {
    local output
    output=$("$directory/locks" --peers glibc --settings free --rounds 1 "${@:2}" 2>&1) &&
        fail "the benchmark accepted ${*:2}"
    [[ $output == *"$1"* ]] || fail "expected '$1' in: $output"
    pass "the benchmark says '$1'"
}

quietly "$directory/stats-test"
pass "medians, intervals and verdicts"

quietly "$directory/locks" --peers rsync --settings free --rounds 1 --ms 2 --output "$scratch"
for type in txt json svg; do
    grep -q pingpong-sem/2 "$scratch/locks.$type" || fail "locks.$type lacks a cell"
done
pass "every cell runs on the library, and the reports are written"

cheat=(--with "cheat=$directory/cheat.so")
expect_refusal "broken invariant" --cells hog "${cheat[@]}"
expect_refusal "sem_init comes from" --cells solo-sem --ms 1 "${cheat[@]}"
expect_refusal "no cell matches" --cells nothing
expect_refusal "No such file" --with "old=$scratch/missing.so"
expect_refusal "takes a number" --ms 0
