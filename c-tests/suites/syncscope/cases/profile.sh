# shellcheck shell=bash disable=SC2154,SC2016 # run.sh sets the paths; backquotes are report text.
# Profiles. The program makes five waits of at least 40 ms for table_lock.

# of NAME EXPRESSION: the expression is true of that object's row.
of() {
    holds --arg name "$1" ".profile.elapsed_ns as \$run | .profile.ranking[] | select(.lock.name == \$name) | $2"
}

case_profile_figures() {
    watch 0 profile --json -- contention ends_normally
    holds '.profile.ranking | map(.wait_total_ns) | . == (sort | reverse)'
    of table_lock '.acquisitions == 10 and .contended == 5 and .contended_share == 0.5'
    of table_lock '.wait_total_ns >= 200e6 and .wait_total_ns < $run and .hold_total_ns >= 200e6 and .hold_total_ns < $run'
    of table_lock '.wait_median_ns >= 36e6 and .wait_median_ns <= .wait_p99_ns and .wait_p99_ns == .wait_worst_ns'
    of table_lock '([.histogram[].count] | add) == 5'
    of table_lock "[.waiters[].stack[0].line] == [$(line contention.c waiter)]"
    of table_lock "[.causes[].stack[0].line] == [$(line contention.c hog)] and .causes[0].wait_ns >= 200e6"
    of stats_lock '.acquisitions >= 8 and .contended == 0'
    of jobs "[.waiters[0], .causes[0] | .stack[0].line] == [$(line contention.c takes-job), $(line contention.c posts-job)]"
    of 'done' ".wait_total_ns >= 40e6 and .causes[0].stack[0].line == $(line contention.c signals)"
}

case_profile_formats() {
    local hostile='"><script>alert(1)</script>'
    cp "$programs/contention" program
    objcopy --redefine-sym "table_lock=<script>;\"&" program
    watch 0 profile --html page.html --folded stacks -- ./program ends_normally "$hostile"
    says_then 'waited at' 'while held from'
    says '50.0%' "$(site look_up contention.c waiter)" "$(site rebuild contention.c hog)"
    mv stacks report
    says "$(site look_up contention.c waiter);mutex \`<script>,\"&\` "
    ! grep -qvE ' [0-9]+$' report || fail "a line has no count"
    mv page.html report
    says 'class="histogram"' 'class="edge"' 'mutex `&lt;script&gt;;&quot;&amp;`' '&lt;/script&gt;'
    never_says '<script'
    never_says 'http:'
    watch 0 profile --dot -o graph.dot -- ./program ends_normally
    dot -Tjson graph.dot >report
    holds '[.objects[.edges[0].tail, .edges[0].head]._ldraw_[].text? // empty] == ["mutex `<script>;\"&`", "mutex `stats_lock`"]'
}

case_profile_of_a_crash() {
    ulimit -c 0
    watch 139 profile --json -o crash.json -- contention crashes
    mv crash.json report
    of table_lock '.contended == 5'
}

case_profile_follows_children() {
    watch 0 profile --json -- sh -c 'contention in_two_processes; exec contention ends_normally'
    of table_lock '.acquisitions == 30 and .contended == 15'
}

case_snapshot_then_kill() {
    "$syncscope" profile --json -o final.json -- "$programs/contention" runs_on >pid &
    eventually test -s pid
    local target
    for target in $! "$(<pid)"; do
        "$syncscope" snapshot --json "$target" >report
        of table_lock '.acquisitions == 11 and .contended == 6'
    done
    kill -KILL "$(<pid)"
    background_exits 137
    mv final.json report
    of table_lock '.acquisitions == 11 and .contended == 6 and .wait_total_ns >= 240e6'
    exits 125 "$syncscope" snapshot $$
    says 'is not running under `syncscope profile`'
}

case_profile_looks_past_a_wrapper() {
    watch 0 profile -- contention through_a_wrapper
    says "mutex initialised from $(site through_a_wrapper contention.c first-wrapped)" \
        "mutex initialised from $(site through_a_wrapper contention.c second-wrapped)"
}
