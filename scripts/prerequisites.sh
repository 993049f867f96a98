#!/usr/bin/env bash
# Tries each thing that the build needs, and installs what is missing. What it cannot install, it
# names with the command that does. With --tests or --long-tests, it also sees to what those run.
set -euo pipefail
cd "$(dirname "$0")/.."

for_tests=${1:-}
oldest_rust=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
install_rustup="curl --proto =https --tlsv1.2 -sSf --connect-timeout 10 https://sh.rustup.rs | sh -s -- -y --no-modify-path"
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

say() { echo "$*" >&2; }
has() { command -v "$1" >/dev/null; }

give_up() {
    say "$1"
    say "Run this, and then make again:"
    say "    $2"
    exit 1
}

# compiles COMPILER FILE SOURCE [FLAG...]
compiles() {
    local compiler file=$work/$2
    read -ra compiler <<<"$1"
    printf '%b\n' "$3" >"$file"
    "${compiler[@]}" "${@:4}" "$file" -o "$work/program" 2>/dev/null
}

# Rust links with `cc`, whatever CC says.
c_works() {
    local source='#include <stdio.h>\nint main(void) { return puts("") < 0; }'
    compiles cc probe.c "$source" && compiles "${CC:-cc}" probe.c "$source"
}

# RocksDB is written in C++20, and uses `using enum`, the last of its features to reach GCC (11).
cxx_works() {
    local source='#include <string>\nenum class E { a };\n'
    source+='int main() { using enum E; return std::string("a").starts_with("b") + int(a); }'
    compiles "${CXX:-c++}" probe.cc "$source" -std=c++20
}

ar_works() {
    : >"$work/member" && ar rc "$work/probe.a" "$work/member" 2>/dev/null
}

# lacks WHAT DEBIAN_PACKAGES FEDORA_PACKAGES
lacks() {
    missing+="${missing:+, }$1"
    debian+=" $2"
    fedora+=" $3"
}

find_missing_packages() {
    missing='' debian='' fedora=''
    c_works || lacks "a C compiler" "gcc libc6-dev" "gcc glibc-devel"
    cxx_works || lacks "a C++20 compiler" g++ gcc-c++
    ar_works || lacks ar binutils binutils
    scripts/libclang.sh >/dev/null 2>&1 || lacks libclang libclang-dev clang-devel
    if ! has cargo && ! curl --version >/dev/null 2>&1; then
        lacks "curl, to fetch Rust" "curl ca-certificates" curl
    fi
    if [ -n "$for_tests" ] && ! openssl version >/dev/null 2>&1; then
        lacks "openssl, for the tests" openssl openssl
    fi
    if [ "$for_tests" = --long-tests ] && ! has qemu-x86_64; then
        lacks "QEMU, for the tests" qemu-user qemu-user
    fi
}

# Installing cannot fix a variable that points at the wrong thing.
check_variables() {
    if [ -n "${CC:-}" ] && ! c_works; then
        give_up "CC=$CC cannot build a C program." "unset CC"
    fi
    if [ -n "${CXX:-}" ] && ! cxx_works; then
        give_up "CXX=$CXX cannot build a C++20 program." "unset CXX"
    fi
    if [ -n "${LIBCLANG_PATH:-}" ] && c_works && ! scripts/libclang.sh >/dev/null 2>&1; then
        give_up "LIBCLANG_PATH=$LIBCLANG_PATH has no libclang that works." "unset LIBCLANG_PATH"
    fi
}

# The user chose the Rust that is there, so it is not replaced unasked.
check_rust() {
    local tool version remedy="$install_rustup && . ~/.cargo/env"
    if has rustup; then remedy="rustup update stable && rustup override set stable"; fi
    for tool in cargo rustc; do
        version=$("$tool" --version 2>/dev/null | cut -d' ' -f2) ||
            give_up "Missing: a $tool that runs." "$remedy"
        if ! printf '%s\n' "$oldest_rust" "$version" | sort --version-sort --check=quiet; then
            give_up "Missing: Rust $oldest_rust or later. $tool here is $version." "$remedy"
        fi
    done
}

install_packages() {
    local sudo='' command
    [ "$(id -u)" = 0 ] || sudo='sudo '
    if has apt-get; then
        command="${sudo}apt-get update -qq && ${sudo}apt-get install -qq -y$debian"
    elif has dnf; then
        command="${sudo}dnf install -q -y$fedora"
    else
        give_up "Missing: $missing. There is no apt-get or dnf to install with." \
            "your system's equivalent of: ${sudo}apt-get install$debian"
    fi
    # Without a terminal, nobody can give sudo a password.
    if [ -n "$sudo" ] && ! { has sudo && { [ -t 0 ] || sudo -n true 2>/dev/null; }; }; then
        give_up "Missing: $missing. Installing needs root." "$command"
    fi

    say "Missing: $missing. Running: $command"
    DEBIAN_FRONTEND=noninteractive bash -c "$command" >&2 ||
        give_up "Missing: $missing. Installing failed." "$command"
    find_missing_packages
    [ -z "$missing" ] || give_up "Missing: $missing. This system's packages are too old or broken." \
        "export CC=... CXX=... LIBCLANG_PATH=...    # newer ones: GCC 11 or Clang 13 at least"
}

install_rust() {
    say "Missing: Rust. Running: $install_rustup"
    bash -o pipefail -c "$install_rustup" >&2 ||
        give_up "Missing: Rust. Installing failed." "$install_rustup"
    PATH=$PATH:$HOME/.cargo/bin
    check_rust
}

check_variables
if has cargo; then check_rust; fi
find_missing_packages
if [ -n "$missing" ]; then install_packages; fi
if ! has cargo; then install_rust; fi
