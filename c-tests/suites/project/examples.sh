#!/bin/bash
# Each example, run without arguments, checks its own invariant and ends.
# Usage: examples.sh PROGRAM...
# shellcheck source=tools/runner.sh
source tools/runner.sh
parallel=2 time_limit=60

for example in "$@"; do
    add_case "example ${example##*/}" "$example"
done
run_suite examples
