# shellcheck shell=bash disable=SC2154,SC2016 # run.sh sets the paths; the inner shells expand.
# `compare`. The programs are scripts that look whether they have the library.

has_library='grep -q librsync /proc/$$/maps'

# compare OPTION... -- PROGRAM...: leaves the report in `report` and the warnings in `warnings`.
compare() {
    "$syncscope" compare "$@" >report 2>warnings || fail "status $?: $(<warnings)"
}

warns() {
    grep -qF -- "$1" warnings || fail "no warning of '$1' in: $(<warnings)"
}

case_compare_alternates() {
    LD_PRELOAD="$library libm.so.6" LIBRSYNC_OPTIONS=spin=off compare --json --rounds 2 -- sh -c \
        "echo noise; echo noise >&2; grep -q libm.so /proc/\$\$/maps || exit
         $has_library && echo with \$LIBRSYNC_OPTIONS >>log || echo without >>log"
    [[ $(xargs <log) == 'without with spin=off without with spin=off without with spin=off' ]] || fail "$(<log)"
    holds '.version == 1 and .command[0] == "sh" and (.rounds | length) == 2 and .confidence == 0.5'
    holds '.verdict == "no-difference" and .warnings == [] and (.statuses_differ or .interrupted | not)'
    holds '(.rounds | map(.with.time_ns / .without.time_ns) | add / 2) - .time.ratio | fabs < 1e-9'
    [[ ! -s warnings ]] || fail "$(<warnings)"
    compare --rounds 1 --show-output -o file -- echo noise
    [[ $(xargs <warnings) == 'noise noise noise noise' && ! -s report ]] || fail "the output is misplaced"
    grep -q 'fewer than 6 rounds' file || fail "$(<file)"
}

case_compare_finds_faster() {
    compare -- sh -c "$has_library || sleep 0.6"
    says 'verdict: faster with the library' 'median of 10 rounds, 97% interval' 'CPU time'
}

case_compare_finds_slower() {
    compare --json -- sh -c "! $has_library || sleep 0.6"
    holds '.verdict == "slower" and 1 < .time.low and .time.low <= .time.ratio and .time.ratio <= .time.high'
    holds '.time.with_ns >= 6e8 and .cpu_time.with_ns < 3e8'
}

# The library wins every other round.
case_compare_finds_no_difference() {
    compare --rounds 6 -- sh -c 'echo >>log; case $(($(wc -l <log) % 4)) in 2 | 3) sleep 0.6 ;; esac'
    says 'verdict: no difference in time'
}

case_compare_counts_the_cpu_time_of_descendants() {
    compare --json --rounds 6 -- sh -c "! $has_library || (head -c 30000000 /dev/zero | sha1sum)"
    holds '.cpu_time.verdict == "more"'
}

case_compare_warns_of_statuses() {
    compare --json --rounds 1 -- sh -c "! $has_library || exit 3"
    warns 'exit statuses differ'
    warns 'status 0 without the library, status 3 with it'
    holds '.statuses_differ and (.warnings | length) == 1 and .rounds[0].with.status == 3'
    compare --json --rounds 1 -- sh -c "$has_library || kill -KILL \$\$"
    warns 'signal 9 (SIGKILL) without'
    holds '.rounds[0].without | .status == null and .signal == 9'
    compare --rounds 1 -- sh -c '[ -e ran ] || ! touch ran'
    warns 'status 1 or status 0 without'
    compare --json --rounds 1 -- false
    warns 'every run ended with status 1'
    holds '.statuses_differ | not'
}

case_compare_repeats_the_input() {
    seq 100000 >input
    compare --json --rounds 1 -- cmp - input < <(cat input)
    holds '.warnings == []'
    tail -n +2 input >rest
    { read -r _ && compare --json --rounds 1 -- cmp - rest; } <input
    holds '.warnings == []'
    compare --json --rounds 1 -- grep -q y < <(yes)
    holds '.warnings == []'
    mkfifo silent
    compare --json --rounds 1 -- true <>silent
    holds '.warnings == []'
    compare --json --rounds 1 -- cmp - /dev/null <&-
    holds '.warnings == []'
}

# The fifth run hangs, ignores signals and has a child.
hanging='echo >>log; [ $(wc -l <log) -lt 5 ] || { trap "" INT TERM; sleep 60 & echo $! >pid; wait; }'

case_compare_on_a_terminal() {
    mkfifo keys
    hanging=$hanging syncscope=$syncscope TERM=xterm SHELL=/bin/sh env --default-signal=INT script -qec \
        'stty cols 80; exec "$syncscope" compare -- sh -c "cat; $hanging"' /dev/null <>keys >report &
    eventually test -s pid
    printf '\003' >keys
    background_exits 130
    says '/22 runs' 'without the library' 'median of 1 round,'
    has_ended "$(<pid)" || fail "the program's child is still there"
}

case_compare_ends_on_a_signal() {
    nohup "$syncscope" compare --json -- sh -c "$hanging" >report &
    eventually test -s pid
    kill -HUP $!
    sleep 2.5
    ! has_ended $! || fail "an ignored signal ended it"
    kill -TERM $!
    background_exits 143
    holds '.interrupted and (.rounds | length) == 1 and .warnings == []'
    "$syncscope" compare -- sh -c 'echo $$ >first; exec sleep 60' 2>report &
    eventually test -s first
    kill -TERM $!
    background_exits 143
    says 'interrupted before a round was measured'
}

case_compare_refuses() {
    watch 125 compare -- two_mutexes-static
    says 'cannot compare' 'is statically linked'
    watch 125 compare -- two_mutexes-linked
    says 'loads the library by itself'
    watch 127 compare -- no-such-program
    watch 126 compare -- ./out
    watch 125 compare --rounds 0 -- touch ran
    watch 125 compare -o missing/report -- touch ran
    install -D "$syncscope" 'two words/bin/syncscope'
    install -D /dev/null 'two words/lib/librsync-posix.so.1'
    exits 125 'two words/bin/syncscope' compare -- touch ran
    says 'did not load'
    [[ ! -e ran ]] || fail "the program was started"
    install "$library" 'two words/lib/librsync-posix.so.1'
    exits 0 'two words/bin/syncscope' compare --rounds 1 -- true
}
