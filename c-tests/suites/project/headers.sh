#!/bin/bash
# The headers compile cleanly in every dialect and order, and declare what the library exports.
# Usage: headers.sh LIBRARY
# shellcheck source=c-tests/suites/project/common.sh
source c-tests/suites/project/common.sh
tools/require.sh "${CXX:-g++}"
library=$1

ours=$'#include <rsync_posix.h>\n#include <rsync.h>\n'
system=$(printf '#include <%s>\n' fcntl.h pthread.h semaphore.h stdio.h stdlib.h sys/file.h threads.h unistd.h)
system+=$'\n#ifdef __cplusplus\n#include <condition_variable>\n#include <mutex>\n#endif\n'

# A macro is only checked where it is used.
use_constants=$(sed -nE 's/^#define (RSYNC_[A-Z0-9_]+) .*/    (void)(\1);/p' include/rsync.h)
main=$'int main(void) {\n'$use_constants$'\n    return 0;\n}\n'

echo "$ours$system$ours$main" >"$scratch/before.c"
echo "$system$ours$main" >"$scratch/after.c"
echo $'#include <rsync.h>\n'"$main" >"$scratch/alone.c"

for dialect in c89 c99 c11 c++17; do
    compile=("${CC:-cc}" -Wstrict-prototypes)
    [[ $dialect == c++* ]] && compile=("${CXX:-g++}" -x c++)
    for features in "" -D_POSIX_C_SOURCE=200809L "-D_GNU_SOURCE -D_FILE_OFFSET_BITS=64 -D_FORTIFY_SOURCE=2 -O2"; do
        # shellcheck disable=SC2086 # The features are several words.
        quietly "${compile[@]}" -std=$dialect $features -Wall -Wextra -Wpedantic -Werror -Iinclude \
            -fsyntax-only "$scratch"/{before,after,alone}.c
    done
    pass "the headers compile as $dialect, before and after the system's"
done

declared_names() {
    sed -nE 's/^[a-z][a-z0-9_ ]* \**([a-z0-9_]+)\(.*/\1/p' include/rsync_posix.h include/rsync.h | sort
}
undeclared='^__|^pthread_mutex.*_np$|^(syscall|prctl)$'
diff <(declared_names) <(linkable_names "$library" | grep -vE "$undeclared") ||
    fail "the headers (<) and the library's exports (>) differ"
pass "the headers declare the $(declared_names | wc -l) calls that new programs may use"

undocumented=$(awk '/^[a-z].* \**rsync_[a-z0-9_]+\(/ && previous != " */" { print } { previous = $0 }' include/rsync.h)
[[ -z $undocumented ]] || fail "no comment on: $undocumented"
pass "every rsync_* call has a comment"
