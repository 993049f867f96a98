#!/bin/sh
# Gives each volume of compose.yml its key, genesis and config. What is there already is kept.
set -eu
cd /homes
nodes="node-0 node-1 node-2 node-3"

set --
for node in $nodes; do
    [ -f "$node/key" ] || suprabft keygen --out "$node/key"
    set -- "$@" --validator "$node=$(suprabft keygen --show "$node/key")"
done
[ -f node-0/genesis.toml ] || suprabft genesis --chain-id compose --out node-0/genesis.toml "$@"

set --
for node in $nodes; do
    set -- "$@" --peer "$node=$node:7101"
done
for node in $nodes; do
    [ -f "$node/config.toml" ] || suprabft init --home "$node" --key "$node/key" --genesis node-0/genesis.toml "$@"
done
chown -R 10001:10001 /homes
