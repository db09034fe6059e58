#!/bin/bash
# Several SQLite writers on the lock table, in both journal modes.
# Usage: sqlite.sh LIBRARY_FILE
# shellcheck source=c-tests/suites/project/common.sh
source c-tests/suites/project/common.sh

library=$(realpath "$1")
writers=4
transactions=150

sql() {
    LD_PRELOAD=$library LIBRSYNC_OPTIONS=shm_locks=$work sqlite3 -bail -cmd '.timeout 100000' "$database" "$@"
}

# Each transaction reads the counter and writes it back, so a lost exclusion loses a count.
write() {
    {
        echo 'PRAGMA synchronous = OFF;'
        for ((count = 0; count < transactions; count++)); do
            echo "BEGIN IMMEDIATE; UPDATE counter SET n = n + 1;
                  INSERT INTO log SELECT n, randomblob(500) FROM counter; COMMIT;"
        done
    } | sql
}

check_mode() {
    database=$work/$1.db
    sql "PRAGMA journal_mode = $1; CREATE TABLE counter (n); INSERT INTO counter VALUES (0);
         CREATE TABLE log (n PRIMARY KEY, padding)" >/dev/null
    tables="ls /dev/shm | grep -c ^rsync-locks.$(stat -c %d.%i "$database")."
    held=$(sql 'BEGIN IMMEDIATE' ".system $tables")
    ((held > 0)) || fail 'a transaction has no table'
    children=()
    for ((writer = 0; writer < writers; writer++)); do
        write &
        children+=($!)
    done
    for child in "${children[@]}"; do
        wait "$child"
    done
    expect_equal 'the integrity check' "$(sql 'PRAGMA integrity_check')" ok
    total=$((writers * transactions))
    expect_equal 'the count' "$(sql 'SELECT max(n), count(*) FROM log')" "$total|$total"
}

for mode in delete wal; do
    add_case "$mode mode: $writers writers of $transactions transactions" check_mode $mode
done
run_suite 'SQLite on the lock table'
