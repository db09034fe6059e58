#!/bin/bash
# Each example, run without arguments, checks its own invariant and ends.
# Usage: examples.sh PROGRAM...
# shellcheck source=c-tests/suites/project/common.sh
source c-tests/suites/project/common.sh

for example in "$@"; do
    quietly timeout -k 2 60 "$example" </dev/null
    pass "example ${example##*/}"
done
