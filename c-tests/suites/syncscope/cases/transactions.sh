# shellcheck shell=bash disable=SC2154,SC2016 # run.sh sets the paths; backquotes are report text.
# A thread in a retry waits for a transaction, which is named by the last word that it read.

case_transactions_all_blocked() {
    watch 98 run -- transactions never_supplied
    says 'error[all-blocked]'
    says_then 'waits for transaction `stock`' "$(site consume transactions.c take)"
}

case_transactions_inspect() {
    LD_PRELOAD=$library "$programs/transactions" never_supplied &
    # shellcheck disable=SC2064 # The id is known now.
    trap "kill $!" EXIT
    eventually shows 'error[all-blocked]' inspect $!
    says_then 'waits for transaction `stock`' "$(site consume transactions.c take)"
}

case_transactions_profile() {
    watch 0 profile --json -- transactions supplied_late
    holds ".profile.ranking[0] | .lock.kind == \"transaction\" and
        .waiters[0].stack[0].line == $(line transactions.c take)"
    watch 0 profile -- transactions supplied_late
    says "$(site supplied_late transactions.c supply)"
}
