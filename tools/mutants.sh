#!/bin/bash
# Plants each fault of mutants.txt in a scratch copy of the sources and runs the test that must
# catch it. Fails if a fault no longer applies, does not build, or gets past its test.
# Usage: mutants.sh SCRATCH_DIRECTORY [NAME_PATTERN]
# JOBS says how many copies may build at once.
set -euo pipefail

root=$(realpath "$(dirname "$0")/..")
scratch=$(realpath -m "${1:?usage: mutants.sh SCRATCH_DIRECTORY [NAME_PATTERN]}")
pattern=${2:-.}
# Another copy pays only if it has this many faults to plant.
faults_for_a_copy=12

# Copies a file only if it differs, so that cargo rebuilds no more than it must.
refresh() {
    cmp -s "$root/$1" "$copy/sources/$1" || install -D "$root/$1" "$copy/sources/$1"
}

copy_sources() {
    local file
    mkdir -p "$copy/sources"
    while read -r file; do
        [[ -e $root/$file ]] || rm "$copy/sources/$file"
    done < <(find "$copy/sources" -type f -printf '%P\n')
    while read -r file; do
        refresh "$file"
    done < <(find "$root" \( -name target -o -name build -o -name .git \) -prune -o -type f -printf '%P\n')
}

# run_test TEST: gives 0 if it passed, 1 if it failed, 2 if it did not build, 3 if there is none.
# Unoptimised but for loom, and incremental: building takes far longer than finding the fault.
run_test() {
    local package=rsync-posix path=$1 flags='--cfg loom' kind=models targets=(--lib) log=$copy/log
    if [[ $1 == *' '* ]]; then
        package=${1% *} path=${1#* } flags='' kind=tests targets=(--tests)
    elif [[ $1 != *::models::* ]]; then
        path=sync::models::$1
    fi
    if CARGO_INCREMENTAL=1 RUST_BACKTRACE=0 RUSTFLAGS=$flags timeout 600 "${CARGO:-cargo}" test --locked \
        --manifest-path "$copy/sources/Cargo.toml" --target-dir "$copy/$kind" --profile tool \
        --config profile.tool.opt-level=0 --config profile.tool.codegen-units=256 \
        --config profile.tool.package.gimli.opt-level=0 \
        --config profile.tool.package.rsync-posix-detector.opt-level=0 \
        --config profile.tool.package.loom.opt-level=1 \
        --package "$package" "${targets[@]}" -- --exact "$path" --nocapture >"$log" 2>&1 </dev/null; then
        grep -q ' 1 passed' "$log" || return 3
    else
        grep -q '^running ' "$log" && return 1 || return 2
    fi
}

# Names what a failed test ran into. A limit of loom's, or of time, proves nothing.
explain_failure() {
    local panic
    panic=$(grep -m1 -A1 'panicked at' "$copy/log" | paste -sd' ') || true
    case $panic in
        *deadlock*) echo "caught: deadlock" ;;
        *'Causality violation'*) echo "caught: data race" ;;
        *'after it was freed'*) echo "caught: use after free" ;;
        *'left a trace'*) echo "caught: lock left held" ;;
        *'panicked at '[!/]*) echo "caught: ${panic#*panicked at }" | cut -c-100 ;;
        *) echo "UNCLEAR: ${panic:-$(tail -n1 "$copy/log")}" ;;
    esac
}

# try_mutant FILE TEST OLD NEW: prints what became of one fault.
try_mutant() {
    local file=$1 test=$2 old=$3 new=$4 text status=0
    text=$(cat "$root/$file") || true
    if [[ $text != *"$old"* || ${text#*"$old"} == *"$old"* ]]; then
        echo "STALE: $file must hold '$old' exactly once"
        return
    fi
    printf '%s\n' "${text/"$old"/"$new"}" >"$copy/sources/$file"
    run_test "$test" || status=$?
    refresh "$file"
    case $status in
        0) echo "SURVIVED $test" ;;
        1) explain_failure ;;
        2) echo "DOES NOT BUILD: $(grep -m1 '^error' "$copy/log")" ;;
        3) echo "STALE: no test $test" ;;
    esac
}

# work COPY FIRST COUNT: plants a run of neighbouring faults.
work() {
    local copy=$scratch/$1 index
    local -A passes
    copy_sources
    # `make test-models` shows the same for the models, which are too slow to pass unoptimised.
    for ((index = $2; index < $2 + $3 && index < ${#names[@]}; index++)); do
        if [[ ${tests[index]} == *' '* && ! -v passes[${tests[index]}] ]]; then
            run_test "${tests[index]}" && passes[${tests[index]}]=yes || passes[${tests[index]}]=no
        fi
    done
    for ((index = $2; index < $2 + $3 && index < ${#names[@]}; index++)); do
        if [[ ${passes[${tests[index]}]:-} == no ]]; then
            outcome="BROKEN: ${tests[index]} does not pass without the fault"
        else
            outcome=$(try_mutant "src/${files[index]}" "${tests[index]}" "${olds[index]}" "${news[index]}")
        fi
        printf '%-44s %s\n' "${names[index]}" "$outcome" | tee -a "$scratch/outcomes"
    done
}

names=() files=() tests=() olds=() news=()
while read -r name && read -r file && read -r test && read -r old && read -r new; do
    [[ $name =~ $pattern ]] || continue
    names+=("$name") files+=("$file") tests+=("$test") olds+=("$old") news+=("$new")
done < <(grep -v -e '^#' -e '^$' "$root/tools/mutants.txt")

count=${#names[@]}
copies=$((count / faults_for_a_copy))
((copies <= ${JOBS:=$(nproc)})) || copies=$JOBS
((copies > 0)) || copies=1
share=$(((count + copies - 1) / copies))
mkdir -p "$scratch"
: >"$scratch/outcomes"
if ((copies > 1)); then
    # Builds the dependencies once for all copies.
    copy=$scratch/0
    copy_sources
    run_test no_such_model || true
    for ((number = 1; number < copies; number++)); do
        [[ -e $scratch/$number ]] || cp -a "$copy" "$scratch/$number"
    done
fi
for ((number = 0; number < copies; number++)); do
    work "$number" $((number * share)) "$share" &
done
wait

caught=$(grep -cE '^\S+ +caught: ' "$scratch/outcomes") || true
echo "$caught of $count mutants caught"
((count > 0 && caught == count))
