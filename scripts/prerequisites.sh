#!/usr/bin/env bash
# Installs what a build needs and this machine lacks: a C++ compiler, libclang and Rust.
set -euo pipefail

has_libclang() {
    [ -n "${LIBCLANG_PATH:-}" ] || compgen -G '/usr/lib/llvm-*/lib/libclang*.so*' >/dev/null ||
        compgen -G '/usr/lib*/libclang.so*' >/dev/null
}

as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

if ! command -v c++ >/dev/null || ! command -v curl >/dev/null || ! has_libclang; then
    echo "Installing a C++ compiler, libclang and curl" >&2
    if command -v apt-get >/dev/null; then
        as_root apt-get update -qq
        as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y g++ libclang-dev curl ca-certificates
    elif command -v dnf >/dev/null; then
        as_root dnf install -q -y gcc-c++ clang-devel curl
    else
        echo "There is neither apt-get nor dnf here; install them yourself, and run make again." >&2
        exit 1
    fi
fi

if ! command -v cargo >/dev/null; then
    echo "Installing Rust with rustup, into ~/.cargo" >&2
    curl --proto =https --tlsv1.2 -sSf https://sh.rustup.rs | sh -s -- -y --no-modify-path
fi
