#!/bin/bash
# Packs the sources under a top folder NAME: dist.sh NAME TARBALL.
set -euo pipefail
name=$1
tarball=$2

# A tree that was itself unpacked from a tarball has no git to ask.
list_sources() {
    if [[ -e .git ]]; then
        git ls-files -z
    else
        find . \( -path ./build -o -path ./target \) -prune -o ! -type d -printf '%P\0'
    fi
}

mkdir -p "$(dirname "$tarball")"
list_sources | LC_ALL=C sort -z |
    tar --create --null --files-from=- --transform="s|^|$name/|S" --owner=0 --group=0 --numeric-owner \
        --mode=u+rw,go=rX | gzip -9n >"$tarball.part"
mv "$tarball.part" "$tarball"
echo "$tarball"
