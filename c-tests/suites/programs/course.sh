#!/bin/bash
# Builds three programs of an operating-systems course, unchanged, with -lrsync, and checks them.
# Usage: course.sh LIBRARY COURSE_DIR
# shellcheck source=c-tests/suites/project/common.sh
source c-tests/suites/project/common.sh
library=$1
course=$2

# Other users must reach the programs and the library, which the checkout may not let them.
umask 022
chmod 755 "$scratch"
install -m 755 "$library" "$scratch/librsync-posix.so.1"
ln -s librsync-posix.so.1 "$scratch/librsync.so"
for program in barrier thermometer testaAcesso; do
    [[ -f $course/$program.c ]] || fail "there is no $course/$program.c; set COURSE=DIR"
    ${CC:-cc} -w -std=gnu17 -pthread -o "$scratch/$program" "$course/$program.c" \
        -L"$scratch" -Wl,-rpath,"$scratch" -lrsync
done

mkdir -m 1777 "$scratch/traces"
traced=(stdbuf -oL env LD_DEBUG=bindings LD_DEBUG_OUTPUT="$scratch/traces/trace")

# Checks and removes the traces of the programs that have run since the last call.
check_bindings() {
    quietly tools/bindings.sh --read "$library" "$scratch"/traces/*
    rm "$scratch"/traces/*
}

check_barrier() {
    local threads totals
    for threads in 1 6 100; do
        totals=$("${traced[@]}" "$scratch/barrier" $threads | sed -n 's/.*contador=//p' | uniq -c | xargs)
        expect_equal "barrier $threads (closing lines, total)" "$totals" "$threads $((threads * (threads - 1) / 2))"
    done
    check_bindings
}

# The (temperature, step) pairs at or above the threshold in a full period of the generator.
true_readings() {
    local state=23 step
    for step in {1..2047}; do
        state=$(((((state >> 10) ^ (state >> 1)) & 1) << 10 | state >> 1))
        if ((60 * state / 2048 >= 40)); then
            echo "$((60 * state / 2048)) $step"
        fi
    done
}

# The program races with itself, on glibc too, so a run may miss a reading.
check_thermometer() {
    local usual='46 5,53 6,56 7,58 8,59 9,59 10,49 21,54 22' runs=20 complete=0 run status readings
    true_readings >"$scratch/true"
    for ((run = 0; run < runs; run++)); do
        status=0
        { "${traced[@]}" "$scratch/thermometer" 23 >"$scratch/output"; } 2>/dev/null || status=$?
        expect_equal "thermometer's status" $status 137
        readings=$(sed -E 's/^Atingida temperatura ([0-9]+) na ([0-9]+)-sima vez$/\1 \2/' "$scratch/output")
        expect_equal "thermometer's readings, against the true ones in order" \
            "$readings" "$(grep -Fx "$readings" "$scratch/true" || echo some)"
        if [[ ${readings//$'\n'/,} =~ ^$usual(,57 23)?$ ]]; then
            complete=$((complete + 1))
        fi
    done
    ((complete > 0)) || fail "thermometer: no run printed $usual"
    check_bindings
    echo "$complete of $runs runs gave the whole sequence"
}

# start_locker NAME BYTE [UID]
start_locker() {
    local as_user=()
    [[ -z ${3:-} ]] || as_user=(setpriv --reuid="$3" --regid="$3" --clear-groups)
    mkfifo "$stage/$1.in"
    LIBRSYNC_OPTIONS=$options "${as_user[@]}" "${traced[@]}" "$scratch/testaAcesso" "$stage/file" "$2" "$1" \
        <"$stage/$1.in" >"$stage/$1.out" &
}

await_line() {
    wait_until "$1 prints '$2'" grep -qs "$2" "$stage/$1.out"
}

# is_in_system_call PID NUMBER
is_in_system_call() {
    [[ $(<"/proc/$1/syscall") == "$2 "* ]]
}

# The kernel's engine waits in fcntl (72), the table on a futex (202).
check_wait_of_a() {
    local pid call=fcntl number=72
    [[ $1 == kernel ]] || call=futex number=202
    pid=$(sed -nE 's/^A\(([0-9]+)\).*trancado.*/\1/p' "$stage/A.out")
    if cat "/proc/$pid/syscall" &>/dev/null; then
        wait_until "A waits in $call" is_in_system_call "$pid" $number
        waited="A waited in $call"
    else
        waited="no right to see where A waits"
    fi
}

# check_record_locks ENGINE [UID_OF_A UID_OF_B]
check_record_locks() {
    local stage options='' a b waited
    stage=$(mktemp -d -p "$scratch")
    chmod 755 "$stage"
    [[ $1 == kernel ]] || options=shm_locks=$stage
    printf abcdefg >"$stage/file"
    chmod 666 "$stage/file"

    start_locker A 0 "${2:-}"
    a=$!
    start_locker B 1 "${3:-}"
    b=$!
    exec 3>"$stage/A.in" 4>"$stage/B.in"
    await_line A 'obtive tranca no Byte 0'
    await_line B 'obtive tranca no Byte 1'
    echo w >&3
    await_line A "Byte 1 esta' trancado"
    check_wait_of_a "$1"
    ! grep -q 'obtive tranca no Byte 1' "$stage/A.out" || fail "A took the byte that B holds"
    echo z >&4
    await_line B 'obtive tranca no Byte 0'
    await_line A 'obtive tranca no Byte 1'
    echo 4 >&4
    wait $b || fail "B ended with status $?"
    echo q >&3
    wait $a || fail "A ended with status $?"
    exec 3>&- 4>&-

    expect_equal "the file" "$(<"$stage/file")" wqcdefg
    check_bindings
    echo "$waited"
}

# They share the folder of traces.
add_case --lane traces 'barrier: every thread sees the whole total' check_barrier
add_case --lane traces 'thermometer: true readings in rising order' check_thermometer
for engine in kernel table; do
    name="testaAcesso on the $engine engine"
    add_case --lane traces "$name" check_record_locks $engine
    if ((EUID == 0)); then
        tools/require.sh setpriv:util-linux
        add_case --lane traces "$name, as two users" check_record_locks $engine 65533 65534
    else
        count_outcomes <<<"skip $name: testaAcesso as two users needs root"
    fi
done
run_suite course
