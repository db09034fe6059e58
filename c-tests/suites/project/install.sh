#!/bin/bash
# Builds and installs the release tarball outside the checkout, and uses the result in every way.
# Usage: install.sh TARBALL
# shellcheck source=c-tests/suites/project/common.sh
source c-tests/suites/project/common.sh
tools/require.sh pkg-config cmake
unset MAKEFLAGS MFLAGS PREFIX LIBDIR DESTDIR LD_LIBRARY_PATH
checkout=$PWD
sources=$scratch/sources
prefix=$scratch/prefix
library=$prefix/lib/librsync-posix.so.1
consumer=$checkout/c-tests/suites/project/consumer
read -ra cc <<<"${CC:-cc} -Wall -Wextra -Werror -Wl,--as-needed"

files_under() {
    find "$1" ! -type d -printf '%P\n' | sort
}

# Other people's crates are taken over already compiled. Ours are newer, so they are built afresh.
mkdir -p "$sources/target"
for profile in release tool; do
    [[ ! -d target/$profile ]] || cp -a "target/$profile" "$sources/target"
done
tar --extract --touch --strip-components=1 --file="$1" --directory="$sources"
cd "$scratch"

# The file of the delta-transfer library with the same link name must survive.
mkdir -p "$prefix/lib"
echo other >"$prefix/lib/librsync.so"
quietly make -C "$sources" install PREFIX="$prefix"
expect_equal "the other librsync.so" "$(<"$prefix/lib/librsync.so")" other
pass "the tarball builds and installs"

stage="$scratch/staging area"
(umask 077 && quietly make -C "$sources" install PREFIX=/usr DESTDIR="$stage")
expect_equal "staged files" "$(files_under "$stage/usr")" "$(files_under "$prefix" | grep -vx lib/librsync.so)"
expect_equal "files that others cannot read" "$(find "$stage" ! -perm -o=r)" ""
expect_equal "files that mention DESTDIR" "$(grep -rlF "$stage" "$stage")" ""
! grep -q rpath "$stage/usr/lib/pkgconfig/rsync-posix.pc" || fail "a run path for /usr/lib"
quietly make -C "$sources" uninstall PREFIX=/usr DESTDIR="$stage"
expect_equal "files left in DESTDIR" "$(files_under "$stage")" ""
pass "DESTDIR stages the same files"

for bad_prefix in relative "$scratch/with space"; do
    ! make -C "$sources" install PREFIX="$bad_prefix" &>refusal || fail "PREFIX=$bad_prefix was accepted"
    grep -q 'must be absolute' refusal || fail "PREFIX=$bad_prefix: $(<refusal)"
done
pass "an unusable PREFIX is refused"

# Nothing installed may lean on the tree that it was built in.
rm -rf "$sources/target" "$sources/build"

export PKG_CONFIG_PATH=$prefix/lib/pkgconfig
read -ra cflags < <(pkg-config --cflags rsync-posix)
read -ra libs < <(pkg-config --libs rsync-posix)
"${cc[@]}" "${cflags[@]}" -o linked "$consumer/main.c" "${libs[@]}"
expect_equal "the provider, linked" "$(./linked)" "$library"
pass "pkg-config links a program that finds the library"

"${cc[@]}" "${cflags[@]}" -o plain "$consumer/main.c"
[[ $(./plain) == */libc.so.6 ]] || fail "the provider without the library is $(./plain)"
expect_equal "the provider, preloaded" "$(LD_PRELOAD=$(pkg-config --variable=preload rsync-posix) ./plain)" "$library"
pass "the installed library preloads"

provider=$(timeout 60 "$prefix/bin/syncscope" run -- ./plain)
expect_equal "the provider, under syncscope" "$(realpath "$provider")" "$(realpath "$library")"
for file in man/man1/syncscope.1 bash-completion/completions/syncscope zsh/site-functions/_syncscope \
    fish/vendor_completions.d/syncscope.fish; do
    grep -q syncscope "$prefix/share/$file" || fail "share/$file is missing or empty"
done
timeout 60 "$prefix/bin/syncscope" explore --runs 1 -- true </dev/null | grep -q '^no failure' || fail "no explorer"
pass "syncscope finds the installed library and explorer, and has its man page and completions"

# A name that the program did not export would send its shared libraries to glibc.
read -ra static_libs < <(pkg-config --variable=static_libs rsync-posix)
"${cc[@]}" "${cflags[@]}" -o archived "$sources/examples-c/barrier.c" "${static_libs[@]}"
quietly timeout 60 ./archived
expect_equal "standard names that the program lacks" \
    "$(comm -23 <(linkable_names "$library" | grep -v ^rsync_) <(exported_names archived))" ""
pass "the static archive works"

# expect_report PROGRAM: with nothing on PATH to fall back to.
expect_report() {
    local status=0
    (ulimit -c 0 && timeout 60 env -i LIBRSYNC_OPTIONS=deadlock=abort "$1" &>report; exit) 2>/dev/null || status=$?
    [[ $status == 134 && $(<report) == *'error[cycle]'* ]] || fail "$1 ended with $status: $(<report)"
}
deadlock=$checkout/c-tests/suites/syncscope/programs/two_mutexes.c
"${cc[@]}" -D_GNU_SOURCE -o deadlock-linked "$deadlock" "${libs[@]}"
"${cc[@]}" -D_GNU_SOURCE -o deadlock-archived "$deadlock" "${static_libs[@]}"
expect_report ./deadlock-linked
expect_report ./deadlock-archived
pass "the installed library finds its detector, and the archive contains it"

quietly cmake -S "$consumer" -B cmake -DCMAKE_PREFIX_PATH="$prefix" -DCMAKE_EXE_LINKER_FLAGS=-Wl,--as-needed
quietly cmake --build cmake
expect_equal "the provider, by CMake" "$(cmake/shared)" "$(realpath "$library")"
expect_equal "the provider, by CMake's static target" "$(cmake/static)" cmake/static
pass "CMake links both libraries"

mkdir examples
for example in "$sources"/examples-c/*.c; do
    "${cc[@]}" -O2 "${cflags[@]}" -o "examples/$(basename "$example" .c)" "$example" "${libs[@]}"
done
(cd "$checkout" && quietly c-tests/suites/project/examples.sh "$scratch"/examples/*)
pass "the examples run on the installed library"

quietly make -C "$sources" uninstall PREFIX="$prefix"
expect_equal "files left" "$(files_under "$prefix")" lib/librsync.so
expect_equal "folders left" "$(find "$prefix" -name 'rsync-posix*')" ""
pass "uninstalling removes our files and no other"
