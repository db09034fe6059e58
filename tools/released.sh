#!/bin/bash
# Builds a file of the last release from git's history, for the tests of compatibility.
#
# Usage: released.sh DIRECTORY lib/librsync.so|bin/syncscope
# With RELEASED_BUILD=FOLDER in the environment the file is copied from that build instead.
set -euo pipefail

commit=fbc8753
root=$(realpath "$(dirname "$0")/..")
usage='usage: released.sh DIRECTORY lib/librsync.so|bin/syncscope'
directory=$(realpath -m "${1:?$usage}")
file=${2:?$usage}

case $file in
    lib/librsync.so) package=rsync-posix ;;
    bin/syncscope) package=syncscope ;;
    *) echo "$usage" >&2 && exit 2 ;;
esac

compile() {
    if ! git -C "$root" cat-file -e "$commit^{commit}" 2>/dev/null; then
        echo "The last release is built from commit $commit, and $root has no such history." >&2
        echo "Use a full git clone, or set RELEASED_BUILD to a folder that holds that release's $file." >&2
        exit 1
    fi
    mkdir -p "$directory/sources"
    git -C "$root" archive "$commit" | tar -C "$directory/sources" -x
    "${CARGO:-cargo}" build --locked --profile tool --package "$package" \
        --manifest-path "$directory/sources/Cargo.toml" --target-dir "$directory/target"
}

if [[ -n ${RELEASED_BUILD:-} ]]; then
    install -D "$RELEASED_BUILD/$file" "$directory/$file"
else
    compile
    install -D "$directory/target/tool/${file#*/}" "$directory/$file"
fi
[[ $package == syncscope ]] || ln -sf librsync.so "$directory/lib/librsync-posix.so.1"
