# shellcheck shell=bash disable=SC2154,SC2016 # run.sh sets the paths; backquotes are report text.
# A signal handler or a fork is named as the cause.

names_the_handler() {
    says 'a signal handler for SIGUSR1 waits for a mutex that its own thread holds'
    says_then 'holds mutex `log_lock`' "taken at $(site write_log causes.c logs)"
    says_then 'waits for mutex `log_lock`, which it holds itself' "$(site on_signal causes.c handler-waits)"
    says "interrupted by SIGUSR1 at $(site write_log causes.c interrupted)"
}

case_cause_is_a_handler() {
    watch 98 run -- causes in_handler
    names_the_handler
    runs_on_after_a_warning causes in_handler_while_busy
    names_the_handler
}

case_cause_is_a_handler_inside_the_library() {
    watch 98 run --json -- causes in_handler_at_any_moment
    holds '.findings[0].summary | contains("signal handler for SIGALRM")'
    holds '[.findings[0].threads[0].steps[-1].stack[] | select(.interrupted_by == "SIGALRM") | .function] ==
        ["in_handler_at_any_moment"]'
}

case_cause_is_a_handler_without_a_frame() {
    watch 98 run -- causes-O2 in_a_tail_call
    says 'a signal handler for SIGUSR1 waits for a mutex that its own thread holds'
}

case_cause_is_a_fork() {
    watch 98 run -- causes forked
    says 'a child of fork waits for a mutex that was held at the fork' "the fork at $(site forked causes.c forks)"
    says_then 'held since before a fork by thread "logger"' "$(site forked causes.c child-waits)"
    says_then 'holds mutex `log_lock`' "taken at $(site log_twice causes.c before-fork)"
    watch 98 run -- causes forked_with_a_semaphore
    says 'a child of fork waits for a semaphore' "taken at $(site keep_guard causes.c guard-taken)"
}

for scenario in handler_waits_for_another forked_with_handlers; do
    eval "case_cause_innocent_$scenario() { is_innocent causes $scenario; }"
done
