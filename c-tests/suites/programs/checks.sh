# shellcheck shell=bash disable=SC2034,SC2154 # Variables are shared with run.sh.
# One function for each program. It works in $work and starts the program with `preloaded`.

PROGRAMS=(pigz pbzip2 zstd xz python node java cxx openmp sqlite lmdb rocksdb memcached sysbench
    stress_ng jemalloc tcmalloc)

# In the form that tools/require.sh takes.
declare -A NEEDS=(
    [pigz]=pigz [pbzip2]=pbzip2 [zstd]=zstd [xz]=xz:xz-utils
    [python]=python3 [node]=node:nodejs [java]=javac:default-jdk-headless
    [cxx]=g++ [openmp]=libgomp.so.1:libgomp1
    [sqlite]=sqlite3 [lmdb]=lmdb.h:liblmdb-dev [rocksdb]=db_bench:rocksdb-tools
    [memcached]=memcached [sysbench]=sysbench [stress_ng]=stress-ng
    [jemalloc]="g++ libjemalloc.so.2:libjemalloc2"
    [tcmalloc]="g++ libtcmalloc_minimal.so.4:libtcmalloc-minimal4"
)

workloads=c-tests/suites/programs/workloads

# expect_output EXPECTED COMMAND...
expect_output() {
    local output
    output=$(preloaded "${@:2}")
    expect_equal "$2" "$output" "$1"
}

# expect_line PATTERN FILE
expect_line() {
    grep -qE "$1" "$2" || fail "no line matches '$1' in:"$'\n'"$(<"$2")"
}

wait_for_all() {
    local job
    for job in "$@"; do
        wait "$job"
    done
}

# round_trip COMMAND...: the block sizes that callers choose give all eight threads work.
round_trip() {
    seq 600000 >"$work/original"
    preloaded "$@" -c "$work/original" >"$work/packed"
    preloaded "$@" -d <"$work/packed" >"$work/unpacked"
    cmp "$work/original" "$work/unpacked"
}

check_pigz() { round_trip pigz -p8 -b32; }
check_pbzip2() { round_trip pbzip2 -p8 -b1; }
check_zstd() { round_trip zstd -T8 -B512K; }
check_xz() { round_trip xz -T8 -1 --block-size=128KiB; }

check_python() {
    expect_output $'threading 40000 1999000\nmultiprocessing 4000 1999000 2664667000' \
        "$(python3 -c 'import sys; print(sys.executable)')" "$workloads/concurrency.py"
}

check_node() {
    expect_output 'counter 40000 round trips 200' node "$workloads/workers.js"
}

check_java() {
    javac -d "$work" "$workloads/Concurrency.java"
    expect_output 'monitor 80000 lock 80000 queue 49995000 rounds 200' java -cp "$work" Concurrency
}

run_standard_library() {
    if [[ ! -e $scratch/standard_library ]]; then
        g++ -std=c++17 -O1 -Wall -Wextra -Werror -pthread -o "$work/built" "$workloads/standard_library.cpp"
        mv "$work/built" "$scratch/standard_library"
    fi
    expect_output 'queue 199990000 table 4000 torn 0 initialisers 2' "$scratch/standard_library"
}

check_cxx() { run_standard_library; }

check_openmp() {
    ${CC:-cc} -O1 -Wall -Wextra -Werror -fopenmp -o "$work/openmp" "$workloads/openmp.c"
    expect_output 'threads 8 reduction 4999950000 critical 100000 mutex 100000' "$work/openmp"
}

# Half of the writers use glibc. A lock that either half ignored would lose an increment.
check_sqlite() {
    local mode database writers
    {
        echo '.timeout 100000'
        echo 'PRAGMA synchronous = OFF;'
        for _ in {1..200}; do
            echo 'BEGIN IMMEDIATE; INSERT INTO log SELECT max(n) + 1 FROM log; COMMIT;'
        done
    } >"$work/writer.sql"
    for mode in delete wal; do
        database=$work/$mode.db
        sqlite3 "$database" "PRAGMA journal_mode = $mode; CREATE TABLE log(n UNIQUE); INSERT INTO log VALUES (0);"
        writers=()
        for _ in 1 2 3; do
            preloaded sqlite3 -bail "$database" ".read $work/writer.sql" &
            writers+=($!)
            sqlite3 -bail "$database" ".read $work/writer.sql" &
            writers+=($!)
        done
        wait_for_all "${writers[@]}"
        expect_output $'ok\n1201|1200' sqlite3 "$database" 'PRAGMA integrity_check; SELECT count(*), max(n) FROM log;'
    done
}

# LMDB's write lock is a robust shared mutex; here two processes use it through each implementation.
check_lmdb() {
    ${CC:-cc} -O1 -Wall -Wextra -Werror -pthread -o "$work/counter" "$workloads/lmdb_counter.c" -llmdb
    expect_output 0 "$work/counter" "$work" read
    local writers=()
    for _ in 1 2; do
        preloaded "$work/counter" "$work" add &
        writers+=($!)
        "$work/counter" "$work" add &
        writers+=($!)
    done
    wait_for_all "${writers[@]}"
    expect_output 16000 "$work/counter" "$work" read
}

# The small write buffer makes flushes and compactions run beside the readers and writers.
check_rocksdb() {
    preloaded db_bench --db="$work/db" --benchmarks=fillseq,overwrite,readwhilewriting --threads=4 \
        --num=5000 --write_buffer_size=262144 --compression_type=none >"$work/report"
    expect_line '^readwhilewriting .*\(5000 of 5000 found\)' "$work/report"
}

# ask_memcached: sends standard input to the server on $port and prints its answers.
ask_memcached() (
    exec 3<>"/dev/tcp/127.0.0.1/$port"
    cat - <(printf 'quit\r\n') >&3
    tr -d '\r' <&3
)

check_memcached() {
    local server port clients=() client
    MEMCACHED_PORT_FILENAME=$work/port preloaded memcached --user="$(id -un)" --listen=127.0.0.1 \
        --port=-1 --udp-port=0 --threads=4 --enable-shutdown &
    server=$!
    wait_until "memcached listens" grep -qs '^TCP INET:' "$work/port"
    port=$(sed -n 's/^TCP INET: //p' "$work/port")

    expect_equal "set" "$(printf 'set total 0 0 1\r\n0\r\n' | ask_memcached)" STORED
    for client in {1..8}; do
        printf "set key$client-%d 0 0 1 noreply\r\nx\r\nincr total 1 noreply\r\n" {1..2000} | ask_memcached &
        clients+=($!)
    done
    wait_for_all "${clients[@]}"
    printf 'get total\r\nstats\r\n' | ask_memcached >"$work/answers"
    expect_line '^16000$' "$work/answers"
    expect_line '^STAT curr_items 16001$' "$work/answers"
    printf 'shutdown\r\n' >"/dev/tcp/127.0.0.1/$port"
    wait "$server"
}

check_sysbench() {
    preloaded sysbench threads --threads=8 --thread-yields=20 --events=400 --time=0 run >"$work/threads"
    expect_line 'total number of events: +400$' "$work/threads"
    preloaded sysbench mutex --threads=8 --mutex-num=4 --mutex-locks=20000 --mutex-loops=50 run >"$work/mutex"
    expect_line 'total number of events: +8$' "$work/mutex"
}

check_stress_ng() {
    local stressor
    preloaded stress-ng --sem 2 --mutex 2 --lockf 2 --fcntl 2 --verify --timeout 2 \
        --temp-path "$work" --metrics-brief --log-file "$work/report"
    expect_line ' successful run completed' "$work/report"
    for stressor in sem mutex lockf fcntl; do
        expect_line "\] $stressor +[1-9][0-9]* " "$work/report"
    done
}

with_allocator() {
    local preload
    for preload in "$1 $library" "$library $1"; do
        rm -f "$work"/trace.*
        run_standard_library
        grep -q "to .*/$1 .*symbol .malloc'" "$work"/trace.* || fail "$1 did not provide malloc"
        check_bindings
    done
}

check_jemalloc() { with_allocator libjemalloc.so.2; }
check_tcmalloc() { with_allocator libtcmalloc_minimal.so.4; }
