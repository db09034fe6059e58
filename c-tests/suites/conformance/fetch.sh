#!/bin/bash
# Usage: fetch.sh DIRECTORY
# Unpacks Debian's source of the Open POSIX Test Suite as DIRECTORY. It comes from the archives that
# apt already uses, through a private list: the system's are left alone, and root is not needed.
set -euo pipefail
export LC_ALL=C
# shellcheck source=tools/private-apt.sh
source "$(dirname "$0")/../../../tools/private-apt.sh"

fail() {
    echo "conformance: $*" >&2
    echo "To use a copy of the Open POSIX Test Suite 1.5.2 instead: make conformance SUITE=DIRECTORY" >&2
    exit 1
}

destination=$(realpath -m "${1:?usage: fetch.sh DIRECTORY}")
command -v apt-get >/dev/null || fail "fetching the suite needs apt-get"
mkdir -p "$(dirname "$destination")"
work=$(mktemp -d "$destination.XXXXXX")
trap 'rm -rf "$work"' EXIT
copy_apt_sources "$work" -e '/^\s*deb-src\s/d' -e 's/^\s*deb\s/deb-src /' -e 's/^Types:.*/Types: deb-src/I'

echo "Fetching the source package posixtestsuite"
cd "$work"
private_apt update || echo "Some archives gave no source index; trying the others." >&2
private_apt source posixtestsuite >source.log || fail "apt-get could not fetch the suite"
mv -T posixtestsuite-*/ "$destination"
