# shellcheck shell=bash disable=SC2154,SC2016 # run.sh sets the paths; backquotes are report text.
# Lock order, misuse and suppressions.

case_inversion() {
    watch 99 check -- orders inversion
    says 'error[lock-order]: possible deadlock: 2 locks' 'thread "other"' "from $(site backwards orders.c backwards)"
    says_then 'holds mutex `beta`' "$(site nest orders.c outer)"
    says_then 'then takes mutex `alpha`' "$(site nest orders.c inner)"
    watch 0 run -- orders inversion
    says_nothing
    watch 99 check --dot -o graph.dot -- orders ring_of_three
    dot -Tjson graph.dot >report
    holds '(.objects | length) == 3 and (.edges | length) == 3'
}

case_other_inversions() {
    watch 99 check -- orders inversion_in_a_child
    says 'then takes mutex `alpha`'
    watch 99 check -- orders write_inside_read
    says 'holds rwlock `left` to read' 'then takes rwlock `left` to write'
    watch 99 check -- orders wait_on_the_outer_mutex
    says_then 'then takes mutex `alpha`' "$(site wait_on_the_outer_mutex orders.c retakes)"
}

case_destroying_a_held_lock() {
    watch 99 check -- orders destroy_held
    says_then 'holds mutex `alpha`' "$(site destroy_held orders.c still-held)"
    says_then 'destroys mutex `alpha`' "$(site destroy_held orders.c destroys)"
    says 'destroys rwlock `left`'
}

case_ending_with_a_lock() {
    watch 99 check --json -- orders end_holding
    holds '[.findings[] | .kind, .threads[].name] == ["ended-while-holding", "careless"] and .dropped == []'
    holds ".findings[0].threads[0].steps[0].stack[0].line == $(line orders.c forgotten)"
}

case_suppressions() {
    local rule
    for rule in order:alpha 'order:back*' '*:orders.c' order:orders "order:orders.c:$(line orders.c inner)"; do
        printf '\xef\xbb\xbf# known\r\n\r\n%s\r\n' "$rule" >known
        watch 0 check --suppressions known -- orders inversion
        says 'findings suppressed: 1'
    done
    printf 'misuse:alpha\norder:alph\n' >known
    watch 99 check --suppressions known -- orders inversion
    watch 99 check --suppressions known -- orders destroy_held
    says 'destroys rwlock `left`'
    never_says '`alpha`'
    printf 'order:alpha\r\noops\r\n' >known
    watch 125 check --suppressions known -- touch ran
    says 'known:2: expected CLASS:PATTERN, found `oops`'
    [[ ! -e ran ]] || fail "the program was started"
}

case_suppressed_deadlock() {
    echo 'deadlock:log_lock' >known
    watch 124 run --suppressions known -- timeout 4 two_mutexes
    says 'findings suppressed: 1'
}

case_million_locks() {
    local mode alone
    alone=$(LD_PRELOAD=$library "$programs/orders" million_locks)
    for mode in run check profile; do
        watch 0 $mode --json -- orders million_locks
        (($(<out) - alone < 32 * 1024)) || fail "$mode: $(<out) kB, and $alone kB unwatched"
        holds '.findings == [] and .dropped != []'
    done
    holds '[.profile.ranking[].acquisitions] | add == 2000000'
    holds "any(.profile.ranking[]; .more_objects and .lock.origin.stack[0].line == $(line orders.c million))"
}
