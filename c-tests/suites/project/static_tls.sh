#!/bin/bash
# How much static TLS the library takes, and that dlopen loads it when only that much is left.
# Usage: static_tls.sh LIBRARY
# shellcheck source=c-tests/suites/project/common.sh
source c-tests/suites/project/common.sh
library=$(realpath "$1")
limit=64

size=$(($(readelf --wide --segments "$library" | awk '$1 == "TLS" { print $6 }')))
((size > 0 && size <= limit)) || fail "it takes $size bytes of static TLS, and may take $limit"
pass "it takes $size bytes of static TLS"

filler_size=16
${CC:-cc} -shared -fPIC -ftls-model=initial-exec -o "$scratch/filler" -x c - <<EOF
__thread char filling[$filler_size];
char *find_filling(void) { return filling; }
EOF
${CC:-cc} -Wall -Wextra -Werror -o "$scratch/load" c-tests/suites/project/load.c
fillers=()
for ((i = 0; i < 4096 / filler_size; i++)); do
    fillers+=("$scratch/filler-$i")
done
tee "${fillers[@]}" <"$scratch/filler" >/dev/null

# load FILE...: prints how many were loaded.
load() {
    timeout 30 "$scratch/load" "$@" 2>"$scratch/errors"
}

room=$(load "${fillers[@]}") && fail "static TLS never ran out"
load "${fillers[@]:0:room}" "$library" >/dev/null && fail "it was loaded with no static TLS left"
grep -q 'static TLS' "$scratch/errors" || fail "$(cat "$scratch/errors")"
load "${fillers[@]:0:room - limit / filler_size}" "$library" >/dev/null || fail "$(cat "$scratch/errors")"
pass "dlopen loads it with $limit bytes of static TLS left"
