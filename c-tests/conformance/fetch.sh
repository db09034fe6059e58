#!/bin/bash
# Usage: fetch.sh DIRECTORY
# Unpacks Debian's source of the Open POSIX Test Suite as DIRECTORY. It comes from the archives that
# apt already uses, through a private list: the system's are left alone, and root is not needed.
set -euo pipefail
export LC_ALL=C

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
mkdir -p "$work"/{sources,lists/partial,cache}

# Copies keep each entry's signing key and options, in both of apt's formats.
list='' parts='' number=0
eval "$(apt-config shell list Dir::Etc::SourceList/f parts Dir::Etc::SourceParts/d)"
for file in "$list" "$parts"*.list "$parts"*.sources; do
    [[ -f $file ]] || continue
    number=$((number + 1))
    sed -E -e '/^\s*deb-src\s/d' -e 's/^\s*deb\s/deb-src /' -e 's/^Types:.*/Types: deb-src/I' "$file" \
        >"$work/sources/$number.${file##*.}"
done

private_apt() {
    apt-get -qq -o Dir::Etc::SourceList=/dev/null -o Dir::Etc::SourceParts="$work/sources" \
        -o Dir::State::Lists="$work/lists" -o Dir::Cache="$work/cache" \
        -o APT::Sandbox::User="$(id -un)" "$@"
}

# Only the distribution's archives can have the suite. Vendors' files are dropped unasked.
# shellcheck disable=SC2016 # the fields are apt's
mapfile -t distribution < <(apt-get indextargets --format '$(ORIGIN) $(SITE)' |
    awk '$1 == "Debian" || $1 == "Ubuntu" { sub(/^[a-z+]+:\/\//, "", $2); print $2 }' | sort -u)
if ((${#distribution[@]} > 0)); then
    for file in "$work"/sources/*; do
        grep -qF -f <(printf '%s\n' "${distribution[@]}") "$file" || rm "$file"
    done
fi

echo "Fetching the source package posixtestsuite"
cd "$work"
private_apt update || echo "Some archives gave no source index; trying the others." >&2
private_apt source posixtestsuite >source.log || fail "apt-get could not fetch the suite"
mv -T posixtestsuite-*/ "$destination"
