#!/bin/bash
# Runs a command, then reports where the dynamic linker sent its synchronization calls. Fails if the
# command does, if it makes no such call, or if one of them bound to anything but this library.
#
# Usage: bindings.sh LIBRARY COMMAND [ARGUMENT...]
set -euo pipefail

library=$1
shift
trace_dir=$(mktemp -d)
trap 'rm -rf "$trace_dir"' EXIT
nm -D --defined-only --format=just-symbols "$library" >"$trace_dir/exports"

LD_DEBUG=bindings LD_DEBUG_OUTPUT=$trace_dir/trace "$@"

# A line reads: PID: binding file CALLER [0] to PROVIDER [0]: normal symbol `NAME' [VERSION]
# The dynamic linker looks up a mutex for itself in the program's name, with a version. The library
# looks up glibc's calls for objects that glibc owns. Neither is a call of the program's.
nm -D --undefined-only --format=just-symbols "$(command -v "$1")" | sed 's/@.*//' >"$trace_dir/imports"
sed -nE "s/.*binding file (.*) \[0\] to (.*\/)?(.*) \[0\]: normal symbol .([a-z0-9_]+)'.*/\4 \3 \1/p" \
    "$trace_dir"/trace.* | awk '$NF !~ /librsync(-posix)?\.so/ { print $1, $2 }' | sort -u |
    join - <(sort "$trace_dir/exports") | join - <(sort -u "$trace_dir/imports") |
    awk '
        { printf "    %-28s -> %s\n", $1, $2 }
        $2 !~ /^librsync(-posix)?\.so/ { strays++ }
        END { if (NR == 0 || strays) { print "The calls are not bound to librsync." >"/dev/stderr"; exit 1 } }'
