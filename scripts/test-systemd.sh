#!/usr/bin/env bash
# Runs the shipped unit under a real systemd: start, reload, backup, crash, halt and stop.
#
# It boots a container that has no network and sees only this machine's /usr, read-only, and there
# runs itself again. Needs root, systemd-nspawn and a built binary.
set -euo pipefail

boot() {
    cd "$(dirname "$0")/.."
    root=$(mktemp -d)
    trap 'rm -rf "$root"' EXIT
    chmod 755 "$root"
    mkdir -p "$root"/{usr,local/bin,etc/systemd/system,var/lib}
    for folder in bin sbin lib lib64; do ln -s "usr/$folder" "$root/$folder"; done
    cp /etc/os-release "$root/etc/"
    systemd-id128 new >"$root/etc/machine-id"
    echo 'root:x:0:0::/root:/bin/sh' >"$root/etc/passwd"
    echo 'root:x:0:' >"$root/etc/group"
    install target/release/suprabft scripts/test-systemd.sh "$root/local/bin/"
    cp deploy/suprabft.service "$root/etc/systemd/system/"
    cat >"$root/etc/systemd/system/test.service" <<UNIT
[Unit]
SuccessAction=exit
FailureAction=exit
[Service]
Type=oneshot
ExecStart=/usr/local/bin/test-systemd.sh --inside
StandardOutput=file:/output
UNIT
    local status=0
    timeout --kill-after 20 300 systemd-nspawn --quiet --register=no --keep-unit --private-network \
        --link-journal=no --directory "$root" --bind-ro /usr --bind-ro "$root/local:/usr/local" \
        --boot -- --unit=test.service </dev/null >"$root/console" 2>&1 || status=$?
    cat "$root/output" || cat "$root/console"
    [ "$status" = 0 ] && grep -q '^test systemd unit ... ok' "$root/output"
}

unit() { systemctl show --value --property "$1" suprabft; }
unit_has() { [ "$(unit "$1")" = "$2" ]; }
logged() { journalctl --unit suprabft --grep "$1" --quiet >/dev/null; }
client() { suprabft "$@" --endpoint http://127.0.0.1:7100 --genesis /tmp/genesis.toml --timeout 60s; }

fail() {
    journalctl --unit suprabft --lines 30 --no-pager
    echo "test systemd unit ... FAILED: $1"
    exit 1
}

eventually() {
    for _ in $(seq 300); do
        if "$@"; then return; fi
        sleep 0.1
    done
    fail "never happened: $*"
}

inside() {
    local home=/var/lib/suprabft pid
    cd /tmp
    suprabft genesis --chain-id unit --validator "only=$(suprabft keygen --out key)"
    suprabft init --home $home --genesis genesis.toml --key key
    systemd-sysusers --inline 'u suprabft -'
    chown -R suprabft: $home

    echo "start, with a key that is root's and that the service reads through its group"
    install -D --group suprabft --mode 0440 key /etc/suprabft/key
    ln -sf /etc/suprabft/key $home/key
    systemctl start suprabft
    client submit first
    pid=$(unit MainPID)
    [ "$(stat --format %U "/proc/$pid")" = suprabft ] || fail "it runs as another user"

    echo reload
    systemctl reload suprabft
    eventually logged "reread the config"
    sed -i '1i round_timeout = "2s"' $home/config.toml
    systemctl reload suprabft
    eventually logged "these settings need a restart: round_timeout"
    unit_has MainPID "$pid" || fail "the reload restarted it"

    echo "backup, into a folder that the service cannot see"
    [ ! -e "/proc/$pid/root/tmp/genesis.toml" ] || fail "the service has no /tmp of its own"
    suprabft backup --home $home --out /tmp/restored/data
    cp genesis.toml /tmp/restored/
    suprabft check --home /tmp/restored | grep "and 1 transactions" || fail "the backup is not whole"

    echo crash
    systemctl kill --signal KILL suprabft
    eventually unit_has NRestarts 1
    client submit second

    echo "stop, and then a check, a backup and a run as root, which must leave the data to the service"
    systemctl stop suprabft
    unit_has Result success || fail "the stop ended in $(unit Result)"
    eventually logged "INFO stopped"
    suprabft check --home $home | grep "and 2 transactions" || fail "a transaction is lost"
    mv $home/data/chain $home/other-disk && ln -s ../other-disk $home/data/chain
    (umask 077 && suprabft backup --home $home --out /tmp/offline)
    (umask 077 && exec suprabft run --home $home 2>run.log) &
    client submit "as root"
    kill $! && wait $!
    prlimit --nproc=16 setpriv --reuid suprabft --regid suprabft --clear-groups \
        suprabft run --home $home 2>run.log || true
    grep "raise the limit on processes" run.log || fail "$(cat run.log)"
    systemctl start suprabft
    client submit third

    echo halt
    echo "of this test" >$home/data/HALTED
    systemctl restart suprabft || true
    # A unit that is going to be restarted is "activating" instead.
    eventually unit_has ActiveState failed
    unit_has ExecMainStatus 3 || fail "the exit status of a halt is $(unit ExecMainStatus)"
    echo "test systemd unit ... ok"
}

if [ "${1:-}" = --inside ]; then inside; else boot; fi
