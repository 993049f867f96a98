#!/usr/bin/env bash
# Has cargo-mutants change each operator and result in the vote rules, the tally, the pacemaker and
# the proof checks. Only the quick tests of each crate judge. Arguments go to cargo-mutants.
set -euo pipefail
cd "$(dirname "$0")/../.."
mkdir -p target
export CARGO_PROFILE_DEV_DEBUG=false RUST_TEST_THREADS=1

# Its exit status if all were caught, and some by making a replica sign without end.
ONLY_TIMEOUTS=3

# Signatures are too slow for the timeout unless the dependencies are optimised.
mutate() {
    local package=$1 test=$2 status=0
    shift 2
    cargo mutants --package "suprabft-$package" --output "target/mutants-$package" --timeout 5 \
        --cargo-arg=--test="$test" --cargo-arg='--config=profile.dev.package."*".opt-level=1' \
        "$@" || status=$?
    [ "$status" = 0 ] || [ "$status" = "$ONLY_TIMEOUTS" ]
    [ ! -s "target/mutants-$package/mutants.out/missed.txt" ]
}

mutate consensus scripted "$@" \
    --file 'consensus/src/moonshot/{safety,tally,verify}.rs' \
    --file 'consensus/src/rounds/{pacemaker,timeouts}.rs' \
    --file 'consensus/src/{penalty,quantile}.rs'
mutate chain proofs "$@" \
    --file 'chain/src/moonshot/*.rs' \
    --file 'chain/src/{committed,proof,verifier}.rs'
