# shellcheck shell=bash disable=SC2154,SC2016 # run.sh sets the paths; backquotes are report text.
# What a report says besides its findings, and the forms that suppressions take.

case_notice_clean_check_says_what_it_covered() {
    watch 0 check -- orders common_outer_lock
    says 'check: no problems found in 1 process, 1 thread, 3 locks and 4 nestings'
    watch 0 check --json -- orders common_outer_lock
    holds '.findings == [] and .coverage == {processes: 1, threads: 1, locks: 3, nestings: 4}'
}

case_notice_suppressions_take_what_reports_print() {
    local rule line
    line=$(line orders.c inner)
    for rule in lock-order:alpha 'error[lock-order]: mutex `alpha`' 'order:`alpha`' 'order:mutex alpha' \
        'order:thread "other" (12) of process 11' 'order:"other"' "order:(orders.c:$line)" \
        "order:    taken at nest (orders.c:$line)" "order:programs/orders.c:$line" 'order:nest()' \
        'possible deadlock: then takes mutex `be*`'; do
        echo "$rule" >known
        watch 0 check --suppressions known -- orders inversion
        says 'findings suppressed: 1'
        never_says 'matched nothing'
    done
}

case_notice_suppressions_that_match_nothing() {
    printf '%s\n' cycle:alpha 'warning[lock-order]:alpha' 'order:thread "alpha"' 'order:main (orders.c:1)' \
        'order:m*x' >known
    watch 99 check --suppressions known -- orders inversion
    says 'note: known:1: the suppression `cycle:alpha` matched nothing' 'known:5:'
    printf '%s\n' order:alpha order:beta order:gamma >known
    watch 0 check --json --suppressions known -- orders inversion
    holds '.unused_suppressions == [{file: "known", line: 3, rule: "order:gamma"}]'
}

case_notice_frames_without_symbols_get_one_hint() {
    watch 98 run -- two_mutexes-stripped
    says 'note: two_mutexes-stripped has no debug information' -g dbgsym debuginfod
    (($(grep -c dbgsym report) == 1)) || fail "the hint is repeated"
}

case_notice_debuginfod_cache() {
    local id
    id=$(readelf -n "$programs/two_mutexes" | awk '/Build ID/ { print $3 }')
    mkdir -p ".cache/debuginfod_client/$id"
    cp "$programs/two_mutexes-split.debug" ".cache/debuginfod_client/$id/debuginfo"
    HOME=$PWD watch 98 run -- two_mutexes-stripped
    explains_two_mutexes
    never_says dbgsym
    DEBUGINFOD_CACHE_PATH=$PWD/.cache/debuginfod_client watch 98 run -- two_mutexes-stripped
    explains_two_mutexes
}

case_notice_page_folds_what_nobody_waited_for() {
    watch 0 profile --html page.html -- orders common_outer_lock
    sed -n '/<details>/,/<\/details>/p' page.html >report
    says '3 objects that nobody waited for' 'mutex `alpha`'
    (($(grep -c '^<tr><td>' page.html) == 3)) || fail "a row is outside the fold"
}

case_notice_jvm_is_pointed_to_its_own_dump() {
    echo 'int created;' | ${CC:-cc} -shared -xc -o libjvm.so -
    watch 124 run --timeout 0.5 -- env LD_PRELOAD="$PWD/libjvm.so" sleep 60
    says 'is a JVM' 'Thread.print' jstack 'kill -QUIT'
}

case_notice_unknown_python_gets_a_note() {
    echo 'long _PyRuntime[8], Py_Version = 0x036300f0;' | ${CC:-cc} -shared -xc -o libpython3.99.so -
    watch 124 run --timeout 0.5 -- env LD_PRELOAD="$PWD/libpython3.99.so" sleep 60
    says 'runs Python 3.99, whose frames cannot be read'
}
