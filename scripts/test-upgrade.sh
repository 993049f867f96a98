#!/usr/bin/env bash
# Builds release 1 from git history, and checks that its programs, replicas and data work with
# this source. With --build it only builds, after the tests have been built.
set -euo pipefail
cd "$(dirname "$0")/.."

commit=a421fb2
checkout=$PWD
release=$checkout/target/upgrade/release-1
outsider=$checkout/target/upgrade/outsider

export_release() {
    if ! git cat-file -e "$commit^{commit}" 2>/dev/null; then
        echo "error: release 1 ($commit) is not in this history; run \`git fetch --unshallow\`" >&2
        exit 1
    fi
    rm -rf "$release.new"
    mkdir -p "$release.new/target/release"
    git archive "$commit" | tar -x -C "$release.new"
    # The two trees share most of their dependencies, but cargo would mistake the crates of one
    # for those of the other if they shared a target folder.
    cp -a target/release/{.fingerprint,build,deps} "$release.new/target/release/"
    rm -rf "$release.new"/target/release/{.fingerprint,build,deps}/*suprabft*
    mv "$release.new" "$release"
}

# That release 1 compiles `every_item` shows that the program uses nothing newer.
build_release() (
    cd "$release"
    cp -p "$checkout/tests/programs/every_item.rs" examples/
    mkdir -p .cargo && cp "$checkout/.cargo/config.toml" .cargo/ # so that RocksDB is built once
    cargo build --release --locked --bin suprabft --example every_item
)

# A package like a user's, which can name only the two public crates.
compile_old_programs() {
    mkdir -p "$outsider/src/bin"
    cp -p "$release"/examples/{ledger,every_item}.rs "$outsider/src/bin/"
    cp Cargo.lock "$outsider/"
    cat >"$outsider/Cargo.toml" <<TOML
[workspace]

[package]
name = "outsider"
edition = "2024"

[dependencies]
suprabft-client = { path = "../../../client" }
suprabft-node = { path = "../../../node" }
ed25519-dalek = "3"
futures = { version = "0.3", default-features = false }
serde = "1"
tokio = { version = "1", features = ["rt"] }
TOML
    cargo check --release --offline --manifest-path "$outsider/Cargo.toml" --target-dir target
    echo "test the programs of release 1 compile ... ok"
}

[ "${1:-}" = --build ] || cargo test --release --locked --no-run
[ -d "$release" ] || export_release
build_release
[ "${1:-}" != --build ] || exit 0
compile_old_programs
RELEASE_1=$release/target/release cargo test --release --locked --test e2e upgrade:: -- --ignored
