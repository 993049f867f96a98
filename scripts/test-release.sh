#!/usr/bin/env bash
# Unpacks the archive of `make dist` outside the checkout, uses it, and checks its deployment files.
set -euo pipefail
cd "$(dirname "$0")/.."
archives=("$PWD"/dist/*.tar.gz)
work=$(mktemp -d)
trap '"$work/suprabft" cluster down --dir "$work/.suprabft" >/dev/null; rm -rf "$work"' EXIT
cd "$work"
tar -xzf "${archives[-1]}" --strip-components 1

./suprabft cluster up --detach --base-port 0
./suprabft submit hello | grep committed

promtool check rules deploy/alerts.yml
# The dashboard's queries, as recording rules, so that promtool parses them too.
python3 -m json.tool deploy/dashboard.json | sed -n 's/^ *"expr": \(".*"\),\?$/  - { record: query, expr: \1 }/p' |
    cat <(printf 'groups:\n- name: dashboard\n  rules:\n') - >queries.yml
promtool check rules --lint=none queries.yml

sed "s|/usr/local/bin/|$work/|" deploy/suprabft.service >suprabft.service
# It only warns of a misspelt directive, so any output is a failure.
complaints=$(systemd-analyze verify ./suprabft.service 2>&1)
[ -z "$complaints" ] || { echo "$complaints" && exit 1; }
systemd-analyze security --offline=true --threshold=20 ./suprabft.service | tail -1
echo "test release archive ... ok"
