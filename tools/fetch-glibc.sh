#!/bin/bash
# Usage: fetch-glibc.sh RELEASE DIRECTORY
# Unpacks the libc6 of another release of this distribution as DIRECTORY, and installs nothing.
set -euo pipefail
export LC_ALL=C
# shellcheck source=tools/private-apt.sh
source "$(dirname "$0")/private-apt.sh"

fail() {
    echo "fetch-glibc: $*" >&2
    echo "To use another release, or a glibc that you have unpacked, set GLIBC (for make test, NEWER_GLIBC)." >&2
    exit 1
}

release=${1:?usage: fetch-glibc.sh RELEASE DIRECTORY}
destination=$(realpath -m "${2:?usage: fetch-glibc.sh RELEASE DIRECTORY}")
[[ $release =~ ^[a-z]+$ ]] || fail "$release is neither a directory nor the name of a release"
command -v apt-get >/dev/null || fail "fetching glibc needs apt-get"
mkdir -p "$(dirname "$destination")"
work=$(mktemp -d "$destination.XXXXXX")
trap 'rm -rf "$work"' EXIT

copy_apt_sources "$work" -e '/^\s*deb-src\s/d' -e 's/^Types:.*/Types: deb/I' \
    -e "s/^(\s*deb\s+(\[[^]]*\]\s*)?\S+\s+)\S+/\1$release/" -e "s/^Suites:.*/Suites: $release/I"

echo "Fetching libc6 of $release"
cd "$work"
# An archive of updates has no such release, and says so.
private_apt -o Acquire::Languages=none update 2>update.log || true
# Without this the installed package would stand in for a missing one.
private_apt -o Dir::State::status=/dev/null download libc6 || fail "apt-get could not fetch it: $(cat update.log)"
dpkg-deb --extract libc6_*.deb unpacked
mv -T unpacked "$destination"
