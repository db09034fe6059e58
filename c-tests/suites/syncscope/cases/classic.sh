# shellcheck shell=bash disable=SC2154,SC2016 # run.sh sets the paths; backquotes are report text.
# The classic locks, monitors and mutex sets.

case_classic_cycle_through_a_hoare_signal() {
    watch 98 run -- classic cycle
    says_then 'holds lock `bakery`' "$(site cycle classic.c host-holds)"
    says_then 'waits for monitor `table`, held by thread "guest"' "$(site hand_monitor_to classic.c host-waits)"
    says_then 'holds monitor `table`' "$(site be_signalled classic.c guest-holds)"
    says_then 'waits for lock `bakery`' "$(site want_bakery classic.c guest-waits)"
}

case_classic_hand_over_is_innocent() {
    is_innocent classic long_stay
}

case_classic_profile_names_the_monitor() {
    watch 0 profile --json -- classic long_stay
    holds "[.profile.ranking[] | select(.lock.kind == \"monitor\") | .waiters[].stack[0].line] |
        index($(line classic.c newcomer-waits))"
}

case_classic_set_has_no_order_within_itself() {
    is_innocent classic set_alone
    watch 99 check -- classic set_inside_a_lock
    says_then 'then takes mutex `pair' "$(site take_pair classic.c set)"
}
