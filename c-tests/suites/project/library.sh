#!/bin/bash
# What the built library exports and needs, its size, how it aborts, and where it refuses to build.
# Usage: library.sh LIBRARY
# shellcheck source=c-tests/suites/project/common.sh
source c-tests/suites/project/common.sh
library=$1

# One name left to glibc would split an object between two implementations.
families='^(__)?(pthread_(mutex|cond|rwlock|barrier|spin|once)|sem_|mtx_|cnd_|call_once$|syscall$|prctl$|fcntl(64)?$|lockf(64)?$)'
glibc=$(ldd "$library" | awk '$1 == "libc.so.6" { print $3 }')
exported_names "$glibc" | sed 's/@.*//' | grep -E "$families" | grep -vx __fcntl | sort -u >"$scratch/glibc"
exported_names "$library" | grep -vE '^(rsync_|__fcntl$|pthread_cond_[a-z]+@GLIBC_)' >"$scratch/ours"
count=$(wc -l <"$scratch/glibc")
((count >= 114)) || fail "only $count names found in $glibc"
diff "$scratch/glibc" "$scratch/ours" || fail "glibc's names (<) and ours (>) differ"
pass "it exports glibc's $count names and otherwise only rsync_*"

readelf --dynamic "$library" >"$scratch/dynamic"
dynamic_entries() {
    sed -nE "s/.*\($1\).*\[(.*)\]/\1/p" "$scratch/dynamic"
}
expect_equal "default symbol versions" "$(exported_names "$library" | grep @@)" ""
expect_equal SONAME "$(dynamic_entries SONAME)" librsync-posix.so.1
expect_equal "unexpected dependencies" "$(dynamic_entries NEEDED | grep -vE '^(libc|ld-linux-x86-64)\.so')" ""
pass "it has its SONAME, no default symbol versions, and needs only glibc"

strip -o "$scratch/stripped" "$library"
size=$(stat -c %s "$scratch/stripped")
((size < 700000)) || fail "it is $size bytes stripped"
pass "it is $size bytes stripped"

# No input is known to cause either, so call what the compiler's own checks would.
${CC:-cc} -Wall -Wextra -Werror -o "$scratch/call_at" c-tests/suites/project/call_at.c
ulimit -c 0
# expect_abort FUNCTION MESSAGE_PATTERN
expect_abort() {
    local offset output status=0
    offset=$(nm --demangle "$library" | awk -v name="$1" '$3 == name { print $1 }')
    [[ $offset ]] || fail "it has no $1"
    output=$(timeout 30 "$scratch/call_at" "$(realpath "$library")" "$offset" 2>&1) || status=$?
    expect_equal "status after $1" "$status" 134
    [[ $output == "librsync: internal error: "$2 && $output != *$'\n'* ]] || fail "$1 printed: $output"
}
expect_abort core::panicking::panic_cannot_unwind 'panicked at *cannot unwind'
expect_abort alloc::alloc::handle_alloc_error 'out of memory'
pass "a panic or a failed allocation aborts with one line"

# Run by hand, because cargo would need the standard library of each target.
rustc --edition 2024 -o "$scratch/build-script" build.rs
for target in aarch64-unknown-linux-gnu x86_64-unknown-linux-musl x86_64-unknown-linux-gnux32 x86_64-apple-darwin; do
    answer=$(TARGET=$target "$scratch/build-script")
    [[ $answer == *"cargo::error="*"only x86-64 Linux with glibc"*"$target"* ]] || fail "for $target: $answer"
done
pass "other targets are refused by name"
