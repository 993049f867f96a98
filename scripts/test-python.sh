#!/usr/bin/env bash
# Installs the Python package as users do, from a wheel and from a git URL, and uses each copy.
set -euo pipefail
cd "$(dirname "$0")/.."
fixture=$PWD/tests/fixtures/format-1
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# A repository of its own, so that it has this source whether or not that is committed.
mkdir "$work/repository"
cp -R python proto "$work/repository"
rm -rf "$work/repository/python/suprabft/v1"
git -C "$work/repository" init -q
git -C "$work/repository" add .
git -C "$work/repository" -c user.name=test -c user.email=test@localhost commit -qm source

pip wheel -q --no-deps --wheel-dir "$work" ./python
pip install -q --no-deps --target "$work/from-wheel" "$work"/suprabft-*.whl
pip install -q --no-deps --target "$work/from-git" "git+file://$work/repository#subdirectory=python"
for copy in from-wheel from-git; do
    test -f "$work/$copy/suprabft/py.typed"
    (cd "$work/$copy" && python - "$fixture" <<'PYTHON'
import os, pathlib, sys, suprabft
assert suprabft.__file__.startswith(os.getcwd())
fixture = pathlib.Path(sys.argv[1])
suprabft.verify((fixture / "proof.json").read_text(), suprabft.Genesis.read(fixture / "genesis.toml"))
PYTHON
    )
    echo "test the package $copy ... ok"
done
