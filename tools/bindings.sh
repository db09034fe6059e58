#!/bin/bash
# Shows where the dynamic linker sent a program's synchronization calls. Fails if there was no such
# call, or if one of them bound to anything but this library.
#
# Usage: bindings.sh LIBRARY COMMAND [ARGUMENT...]    run the command, which must succeed
#        bindings.sh --read LIBRARY TRACE...          read the output of LD_DEBUG=bindings
set -euo pipefail
export LC_ALL=C

# A line reads: PID: binding file CALLER [0] to PROVIDER [0]: normal symbol `NAME' [VERSION]
# The library's own look-ups, of glibc's calls for objects that glibc owns, do not count.
report() {
    nm -D --defined-only --format=just-symbols "$1" | awk '
        function is_ours(path) { return path ~ /(^|\/)librsync(-posix)?\.so[.0-9]*$/ }
        FILENAME == "-" { exported[$1]; next }
        /\tbinding file / {
            split($0, part, /\tbinding file | \[0\] to | \[0\]: normal symbol .|\047/)
            caller = part[2]; provider = part[3]; name = part[4]
            sub(/.*\//, "", provider)
            if (!(name in exported) || is_ours(caller) || seen[name, provider]++) next
            printf "    %-28s -> %s\n", name, provider
            if (is_ours(provider)) bound++; else strays++
        }
        END { if (!bound || strays) { print "The calls are not bound to librsync."; exit 1 } }' - "${@:2}"
}

if [[ $1 == --read ]]; then
    report "${@:2}"
else
    traces=$(mktemp -d)
    trap 'rm -rf "$traces"' EXIT
    LD_DEBUG=bindings LD_DEBUG_OUTPUT=$traces/trace timeout -k 2 60 "${@:2}"
    echo "  The dynamic linker bound:"
    report "$1" "$traces"/trace.*
fi
