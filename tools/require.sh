#!/bin/bash
# Makes sure that tools are present: installs the missing ones from Debian, or else names them.
#
# Usage: require.sh THING[:PACKAGE]...
# A THING is a command, a header (lmdb.h) or a shared library (libjemalloc.so.2). PACKAGE defaults
# to THING. With NO_INSTALL=1 in the environment nothing is installed.
set -euo pipefail

is_present() {
    case $1 in
        *.h) echo "#include <$1>" | ${CC:-cc} -E -x c - &>/dev/null ;;
        lib*.so*) [[ $(/sbin/ldconfig -p) == *$'\t'"$1 "* ]] ;;
        *) command -v "$1" >/dev/null ;;
    esac
}

find_missing() {
    missing=()
    local wanted
    for wanted in "$@"; do
        is_present "${wanted%%:*}" || [[ " ${missing[*]} " == *" ${wanted#*:} "* ]] || missing+=("${wanted#*:}")
    done
}

install_missing() {
    [[ -z ${NO_INSTALL:-} ]] && command -v apt-get >/dev/null || return 1
    local as_root=(env DEBIAN_FRONTEND=noninteractive)
    echo "These Debian packages are missing, and will be installed with apt-get: ${missing[*]}"
    if ((EUID != 0)); then
        command -v sudo >/dev/null || return 1
        echo "That uses sudo. To refuse, and install them yourself, set NO_INSTALL=1."
        # Without a terminal nobody can give a password.
        [[ -t 0 ]] || sudo -n true 2>/dev/null || return 1
        as_root=(sudo "${as_root[@]}")
    else
        echo "To refuse, set NO_INSTALL=1."
    fi
    local apt=("${as_root[@]}" apt-get -qq -o DPkg::Lock::Timeout=300)
    # One unreachable package source need not stop us; the installation has the last word.
    "${apt[@]}" update || true
    "${apt[@]}" install -y --no-install-recommends "${missing[@]}" >/dev/null
}

find_missing "$@"
if ((${#missing[@]} > 0)) && install_missing; then
    find_missing "$@"
fi
if ((${#missing[@]} > 0)); then
    echo "Some tools are missing. On Debian or Ubuntu: sudo apt-get install ${missing[*]}" >&2
    exit 1
fi
