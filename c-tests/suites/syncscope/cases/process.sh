# shellcheck shell=bash disable=SC2154,SC2016 # run.sh sets the paths; the inner shells expand.
# The program does not notice the command, and those that cannot be watched are refused.

case_input_output_and_status() {
    echo input | watch 7 run -- sh -c 'cat; echo "$1" >&2; exit 7' sh '--json  x'
    [[ $(<out) == input && $(<report) == '--json  x' ]] || fail "the streams differ"
    ls /proc/self/fd >plain
    "$syncscope" run -o unused -- ls /proc/self/fd >watched
    cmp plain watched
}

case_signal_settings() {
    local settings=(env --ignore-signal='PIPE,CHLD' --block-signal=USR1)
    local show=(grep -E '^Sig(Blk|Ign)' /proc/self/status)
    [[ $("${settings[@]}" "$syncscope" run -- "${show[@]}") == $("${settings[@]}" "${show[@]}") ]] || fail "changed"
    [[ $("$syncscope" run -- "${show[@]}") == $("${show[@]}") ]] || fail "the defaults changed"
}

case_signals_pass_through() {
    "$syncscope" run -- bash -c 'trap "echo got >note" USR1; echo $$ >pid; while sleep 0.05; do :; done' &
    eventually test -s pid
    kill -USR1 $!
    eventually test -s note
    kill -TERM $!
    background_exits 143
    "$syncscope" run -- sh -c 'echo $$ >second; exec sleep 60' &
    eventually test -s second
    kill -KILL $!
    eventually has_ended "$(<second)"
}

case_deadlock_in_a_daemon() {
    watch 98 run -- sh -c '(setsid two_mutexes &); echo $$ >pid; exec sleep 60'
    says 'holds mutex `config_lock`'
    has_ended "$(<out)" || fail "the daemon is still there"
    has_ended "$(<pid)" || fail "the program is still there"
}

case_programs_that_cannot_be_watched() {
    watch 125 run -- two_mutexes-static
    says 'is statically linked'
    install -m 4755 "$programs/orders" privileged
    watch 125 check -- ./privileged inversion
    says 'is set-user-ID'
    printf '#!%s\n' "$programs/two_mutexes-static" >script
    chmod +x script
    watch 125 profile -- ./script
    says 'its interpreter'
    watch 125 run --no-such-option -- true
    watch 127 run -- no-such-program
    watch 126 run -- ./out
    watch 125 profile -o twice --html ./twice -- touch ran
    watch 125 run -o missing/report -- touch ran
    [[ ! -e ran ]] || fail "the program was started"
}

case_check_without_the_library_does_not_pass() {
    install -D "$syncscope" 'two words/bin/syncscope'
    if [[ $(/sbin/ldconfig -p) != *librsync-posix* ]]; then
        exits 125 'two words/bin/syncscope' check -- true
        says 'did not load'
    fi
    install -D "$library" 'two words/lib/librsync-posix.so.1'
    exits 99 'two words/bin/syncscope' check -- "$programs/orders" inversion
}
