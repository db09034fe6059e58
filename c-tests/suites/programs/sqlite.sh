#!/bin/bash
# Several SQLite writers on the lock table, in both journal modes.
# Usage: sqlite.sh LIBRARY_FILE
set -euo pipefail

library=$(realpath "$1")
directory=$(mktemp -d)
trap 'rm -rf "$directory"' EXIT
writers=4
transactions=150

sql() {
    LD_PRELOAD=$library LIBRSYNC_OPTIONS=shm_locks=$directory \
        timeout 120 sqlite3 -bail -cmd '.timeout 100000' "$database" "$@"
}

expect() {
    if [[ $2 != "$3" ]]; then
        echo "FAIL SQLite, $mode: $1 is '$2', not '$3'" >&2
        exit 1
    fi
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

for mode in delete wal; do
    database=$directory/$mode.db
    sql "PRAGMA journal_mode = $mode; CREATE TABLE counter (n); INSERT INTO counter VALUES (0);
         CREATE TABLE log (n PRIMARY KEY, padding)" >/dev/null
    tables="ls /dev/shm | grep -c ^rsync-locks.$(stat -c %d.%i "$database")."
    held=$(sql 'BEGIN IMMEDIATE' ".system $tables")
    ((held > 0)) || expect 'the number of tables in a transaction' "$held" 1
    children=()
    for ((writer = 0; writer < writers; writer++)); do
        write &
        children+=($!)
    done
    for child in "${children[@]}"; do
        wait "$child"
    done
    expect 'the integrity check' "$(sql 'PRAGMA integrity_check')" ok
    total=$((writers * transactions))
    expect 'the count' "$(sql 'SELECT max(n), count(*) FROM log')" "$total|$total"
    echo "ok   SQLite on the lock table, $mode mode: $writers writers, $total transactions"
done
