# shellcheck shell=bash disable=SC2154 # run.sh sets the paths.
# What the cases share. They leave syncscope's output in `out` and its report in `report`.

fail() {
    echo "$*"
    [[ ! -e report ]] || head -n 100 report
    exit 1
}

# exits STATUS COMMAND...
exits() {
    local status=0
    "${@:2}" >out 2>report || status=$?
    ((status == $1)) || fail "status $status, not $1: ${*:2}"
}

# watch STATUS MODE [OPTION...] -- PROGRAM [ARGUMENT...], with a program from programs/.
watch() {
    PATH=$programs:$PATH exits "$1" "$syncscope" "${@:2}"
}

# Each argument is in the report.
says() {
    local text
    for text in "$@"; do
        grep -qF -- "$text" report || fail "the report lacks: $text"
    done
}

never_says() {
    ! grep -qF -- "$1" report || fail "the report has: $1"
}

# But that `check` has found nothing.
says_nothing() {
    ! grep -qv '^check: no problems found in ' report || fail "a false alarm"
}

# The first argument is in the report, and the second on the line below it.
says_then() {
    grep -A1 -F -- "$1" report | grep -qF -- "$2" || fail "the report lacks: $1, then $2"
}

# The jq expression is true of the report.
holds() {
    jq -e "$@" report >/dev/null || fail "not true of the report: ${*: -1}"
}

# line FILE MARK: the number of the line that ends in @MARK.
line() {
    grep -n -- "@$2\$" "$here/programs/$1" | cut -d: -f1
}

# site FUNCTION FILE MARK: as a report writes it.
site() {
    echo "$1 ($2:$(line "$2" "$3"))"
}

eventually() {
    local tries
    for ((tries = 0; tries < 600; tries++)); do
        ! "$@" || return 0
        sleep 0.05
    done
    fail "never happened: $*"
}

has_ended() {
    ! grep -qs '^State:.[^Z]' "/proc/$1/status"
}

# Waits for the last background command, and checks its status.
background_exits() {
    local status=0
    wait "${2:-$!}" || status=$?
    ((status == $1)) || fail "status $status, not $1"
}

# Removes the record-lock table of a file, which killed processes leave behind.
remove_table() {
    rm -f /dev/shm/rsync-locks."$(stat -c %d.%i "$1")".*
}
