#!/bin/bash
# Plants each fault of mutants.txt in a scratch copy of the sources and runs the model that must
# catch it. Fails if a fault no longer applies, does not build, or gets past its model.
# Usage: mutants.sh SCRATCH_DIRECTORY [NAME_PATTERN]
set -euo pipefail

root=$(realpath "$(dirname "$0")/..")
scratch=$(realpath -m "${1:?usage: mutants.sh SCRATCH_DIRECTORY [NAME_PATTERN]}")
pattern=${2:-.}
sources=$scratch/sources
log=$scratch/log

copy_sources() {
    rm -rf "$sources"
    mkdir -p "$sources"
    tar -C "$root" --exclude=./target --exclude=./build --exclude=./.git -c . | tar -C "$sources" -x
    # An earlier run may have left a build of a mutant that is newer than these files.
    touch "$sources/src/lib.rs"
}

# Unoptimised and incremental: building takes far longer than finding the fault.
cargo_test() {
    CARGO_INCREMENTAL=1 RUST_BACKTRACE=0 RUSTFLAGS='--cfg loom' timeout 300 "${CARGO:-cargo}" test \
        --manifest-path "$sources/Cargo.toml" --target-dir "$scratch/target" --profile tool \
        --config 'profile.tool.package.rsync-posix.opt-level=0' \
        --config 'profile.tool.package.rsync-posix.codegen-units=256' \
        --package rsync-posix --lib "$@" >"$log" 2>&1 </dev/null
}

# Prints what became of one fault, and succeeds if the model caught it.
try_mutant() {
    local file=$1 model=$2 old=$3 new=$4 text
    text=$(<"$root/src/$file")
    if [[ $text != *"$old"* || ${text#*"$old"} == *"$old"* ]]; then
        echo "STALE: src/$file must hold '$old' exactly once"
        return 1
    fi
    printf '%s\n' "${text/"$old"/"$new"}" >"$sources/src/$file"
    if ! cargo_test --no-run; then
        echo "DOES NOT BUILD: $(grep -m1 '^error' "$log")"
        return 1
    fi
    [[ $model == *::models::* ]] || model=sync::models::$model
    if cargo_test -- --exact "$model" --nocapture; then
        grep -q ' 1 passed' "$log" && echo "SURVIVED $model" || echo "STALE: no model $model"
        return 1
    fi
    case $(grep -m1 -A1 'panicked at' "$log") in
        *deadlock*) echo "caught: deadlock" ;;
        *'Causality violation'*) echo "caught: data race" ;;
        *'after it was freed'*) echo "caught: use after free" ;;
        *'left a trace'*) echo "caught: lock left held" ;;
        *) echo "UNCLEAR: $(grep -m1 -A1 'panicked at' "$log" || tail -n1 "$log")" && return 1 ;;
    esac
}

copy_sources
tried=0
failed=0
while read -r name && read -r file && read -r model && read -r old && read -r new; do
    [[ $name =~ $pattern ]] || continue
    tried=$((tried + 1))
    printf '%-40s' "$name"
    try_mutant "$file" "$model" "$old" "$new" || failed=$((failed + 1))
    cp "$root/src/$file" "$sources/src/$file"
done < <(grep -v -e '^#' -e '^$' "$root/scripts/mutants.txt")

echo "$((tried - failed)) of $tried mutants caught"
((tried > 0 && failed == 0))
