#!/bin/bash
# Tests syncscope on the programs in programs/. Every function named case_* in cases/ is a test;
# they mostly sleep, so many run at once.
#
# Usage: run.sh BUILD [WORD]    WORD picks the cases that have it in their name.
# shellcheck source=tools/runner.sh
source tools/runner.sh
only=${2:-} parallel=12 time_limit=90 quiet=1

here=$(dirname "$(realpath "$0")")
build=$(realpath "$1")
# shellcheck disable=SC2034 # Used by the cases.
syncscope=$build/bin/syncscope library=$build/lib/librsync.so detector=$build/lib/rsync-posix/librsync_detector.so
programs=$build/c-tests/syncscope

for file in "$here"/support.sh "$here"/cases/*.sh; do
    # shellcheck source=/dev/null
    source "$file"
done

tools/require.sh jq dot:graphviz objcopy:binutils script:bsdutils setpriv:util-linux libglib-2.0.so.0:libglib2.0-0
make -s -j"$(nproc)" -f "$here/programs.mk" SOURCE="$here/programs" OUT="$programs" LIB_DIR="$build/lib"

add_functions in_own_directory
run_suite syncscope
