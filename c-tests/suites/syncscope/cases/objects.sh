# shellcheck shell=bash disable=SC2154,SC2016 # run.sh sets the paths; backquotes are report text.
# The shared objects.

case_objects_cycle_of_waitable_mutexes() {
    watch 98 run -- objects cycle
    says_then 'holds lock' "$(site nest objects.c outer)"
    says_then 'held by thread "other"' "$(site nest objects.c inner)"
}

case_objects_waitable_mutexes_have_an_order() {
    watch 99 check -- objects both_orders
    says_then 'then takes lock' "$(site nest objects.c inner)"
    is_innocent objects all_at_once
}

case_objects_long_waits_are_innocent() {
    is_innocent objects long_waits
}

case_objects_a_timer_is_no_stall() {
    is_innocent objects only_a_timer
}

case_objects_profile_ranks_each_kind() {
    watch 0 profile --json -- objects long_waits
    local pair
    for pair in "semaphore set:set" channel:call "waitable object:event" lock:mutex allocator:units; do
        holds "[.profile.ranking[] | select(.lock.kind == \"${pair%:*}\") | .waiters[].stack[0].line] |
            index($(line objects.c "${pair#*:}"))"
    done
}

all_five_wait() {
    "$syncscope" inspect --json "$1" >report &&
        jq -e '[.process.threads[].steps[] | select(.action == "waits")] | length == 5' report >/dev/null
}

case_objects_inspect_and_list() {
    export NAME=syncscope-objects-$$
    LD_PRELOAD=$library "$programs/objects" endless_waits &
    local pid=$! thread
    # shellcheck disable=SC2064 # The variable is local.
    trap "kill $pid; rm -f /dev/shm/rsync.*.$NAME" EXIT
    eventually shows 'owes thread' list
    eventually all_five_wait $pid
    for thread in set call event mutex units; do
        holds ".process.threads[] | select(.name == \"$thread\").steps[0].stack[0].line == $(line objects.c $thread)"
    done
    holds ".process.threads[] | select(.name == \"mutex\").steps[0].holders[0].tid == $pid"
    "$syncscope" list --json >report
    holds "[.objects[] | select(.name | endswith(\"$NAME\")) | [.kind, .values, [.holders[].pid], [.waiters[].pid]]] | sort ==
        [[\"allocator\", [1, 1], [$pid], [$pid]],
         [\"channel\", [0], [$pid], [$pid]], [\"semaphore set\", [2, 0], [$pid], [$pid]], [\"waitable object\", [0], [$pid], [$pid]]]"
    holds ".objects[] | select(.kind == \"allocator\" and (.name | endswith(\"$NAME\"))) |
        [.detail, .holders[0].detail, .waiters[0].detail] == [\"totals [3, 2]\", \"[2, 1] of at most [3, 1]\", \"for [2, 1]\"]"
}

# poke FILE OFFSET WORD
poke() {
    local bytes
    printf -v bytes '\\x%02x' $(($3 & 255)) $(($3 >> 8 & 255)) $(($3 >> 16 & 255)) $(($3 >> 24 & 255))
    printf '%b' "$bytes" | dd of="$1" bs=1 seek="$2" conv=notrunc status=none
}

# Copies of objects in use, each with a few words overwritten where docs/internals/formats.md has fields.
case_objects_list_damaged() {
    export NAME=syncscope-damaged-$$
    LD_PRELOAD=$library "$programs/objects" endless_waits &
    local pid=$! file copy words parts=(64 192 384 590208)
    # shellcheck disable=SC2064 # The variable is local.
    trap "kill $pid; rm -f /dev/shm/rsync.*.$NAME* /dev/shm/sem.$NAME*" EXIT
    eventually all_five_wait $pid
    RANDOM=${SEED:-1}
    for file in /dev/shm/rsync.*."$NAME"; do
        for copy in {1..20}; do
            cp --sparse=always "$file" "$file-$copy"
            for _ in 1 2 3; do
                words=($((RANDOM % 4)) $((RANDOM * 4)) $((0xffffffff)))
                poke "$file-$copy" $((parts[RANDOM % 4] + RANDOM % 8 * 16)) "${words[RANDOM % 3]}"
            done
        done
    done
    cp --sparse=always "/dev/shm/rsync.semset.$NAME" "/dev/shm/rsync.semset.$NAME-value"
    poke "/dev/shm/rsync.semset.$NAME-value" 590208 40000
    head -c 32 /dev/zero >"/dev/shm/sem.$NAME-value"
    poke "/dev/shm/sem.$NAME-value" 0 $((1 << 31))
    exits 0 "$syncscope" list
    "$syncscope" list --json >report
    local ours="[.objects[] | select(.name | contains(\"$NAME-\"))]"
    holds "$ours | length == 82 and all(.[] | select(.kind != \"allocator\").values[]; . <= 32767)"
    holds "$ours | all(.[] | (.holders + .waiters)[]; .tid <= 4194304)"
    holds "$ours | map(select(.name | endswith(\"-value\")).problem) == [\"damaged\", \"damaged\"]"
}
