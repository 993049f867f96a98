#!/usr/bin/env bash
# Runs the end-to-end tests again and again beside busy loops, which bring out races.
#
# usage: soak.sh [RUNS [TEST OPTIONS...]]
# The output of each run that fails stays in target/soak. A failing test prints its replicas' logs.
set -euo pipefail
cd "$(dirname "$0")/.."

runs=${1:-30}
kept=target/soak
# The example is built too, since one test runs it.
tests=$(cargo test --release --locked --no-run 2>&1 | sed -n 's|.*tests/e2e/main.rs (\(.*\))|\1|p')
[ -x "$tests" ] || { echo "the tests do not build; run make test" >&2 && exit 1; }
mkdir -p "$kept"

loops=()
trap 'kill "${loops[@]}"' EXIT
for _ in $(seq "${BUSY_LOOPS:-$(nproc)}"); do
    # Each also ends by itself if this script is killed.
    while kill -0 $$ 2>/dev/null; do :; done &
    loops+=($!)
done

failures=0
for run in $(seq "$runs"); do
    output=$kept/$(date +%Y%m%d-%H%M%S)-run-$run.log
    if "$tests" "${@:2}" >"$output" 2>&1; then
        echo "run $run: $(grep '^test result' "$output")"
        rm "$output"
    else
        failures=$((failures + 1))
        echo "run $run FAILED; see $output"
        grep '^test .*FAILED' "$output" || true
    fi
done
echo "$failures of $runs runs failed"
[ "$failures" = 0 ]
