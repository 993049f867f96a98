#!/usr/bin/env bash
# Builds the locked RocksDB source once into the user's cache, and points cargo at it and at the
# libclang that was found to work.
#
# The crate's own build compiles some 340 files one by one, for every profile and target folder.
# Joined into eight units they take a quarter of the time, and can use hardware CRC32C where the
# processor has it.
set -euo pipefail
cd "$(dirname "$0")/.."

version=$(sed -n '/^name = "librocksdb-sys"/{n;s/version = "\(.*\)"/\1/p;}' Cargo.lock)
level=-O${ROCKSDB_OPT_LEVEL:-2}
# A library that was built from other versions of these two files is not reused.
recipe=$(cat scripts/rocksdb.sh scripts/crc32c-dispatch.cc | cksum | cut -d' ' -f1)
cache=${XDG_CACHE_HOME:-$HOME/.cache}/suprabft/rocksdb-$version-$(uname -m)$level-$recipe

build() {
    local manifest source flags compiler
    manifest=$(cargo metadata --locked --format-version 1 |
        grep -o '"manifest_path":"[^"]*/librocksdb-sys-[^"]*"' | cut -d'"' -f4)
    source=$(dirname "$manifest")
    work=$(mktemp -d "$cache/build.XXXXXX")
    trap 'rm -rf "$work"' EXIT

    grep -v -e '^util/build_version.cc' -e '^$' "$source/rocksdb_lib_sources.txt" >"$work/files"
    awk -v work="$work" -v total="$(wc -l <"$work/files")" \
        '{ print "#include \"" $1 "\"" > (work "/unit" int((NR - 1) * 8 / (total + 1)) ".cc") }' "$work/files"
    echo "#include \"$source/build_version.cc\"" >>"$work/unit7.cc"

    flags=("$level" -fPIC -std=c++20 -w -include cstdint -ffunction-sections -fdata-sections
        -I"$source/rocksdb" -I"$source/rocksdb/include" -I"$source"
        -I"$source/rocksdb/third-party/gtest-1.8.1/fused-src"
        -DNDEBUG -DHAVE_ALIGNED_NEW -DHAVE_UINT128_EXTENSION -DOS_LINUX
        -DROCKSDB_PLATFORM_POSIX -DROCKSDB_LIB_IO_POSIX -DROCKSDB_SCHED_GETCPU_PRESENT
        -DROCKSDB_AUXV_GETAUXVAL_PRESENT -DROCKSDB_FALLOCATE_PRESENT -DROCKSDB_RANGESYNC_PRESENT)

    read -ra compiler <<<"${CXX:-c++}"
    echo "Building RocksDB into $cache (once; some minutes)" >&2
    if [ "$(uname -m)" = x86_64 ]; then
        # Only these two copies of the checksum code use instructions that some processors lack.
        local crc32c=$source/rocksdb/util/crc32c.cc
        "${compiler[@]}" "${flags[@]}" -DROCKSDB_NAMESPACE=with_sse42 -msse4.2 \
            -c "$crc32c" -o "$work/with_sse42.o"
        "${compiler[@]}" "${flags[@]}" -DROCKSDB_NAMESPACE=with_pclmul -msse4.2 -mpclmul \
            -c "$crc32c" -o "$work/with_pclmul.o"
        sed -i "s|\"util/crc32c.cc\"|\"crc32c-dispatch.cc\"|" "$work"/unit*.cc
        flags+=(-Iscripts)
    fi
    printf '%s\0' "$work"/unit*.cc |
        xargs -0 -t -P "$(nproc)" -I{} "${compiler[@]}" "${flags[@]}" -c {} -o {}.o 2>&1 |
        sed 's|^.* -c .*/\(unit[0-9]\).cc .*|  compiling \1 of unit0..unit7|' >&2
    ar rcs "$work/librocksdb.a" "$work"/*.o
    mv "$work/librocksdb.a" "$cache/"
}

# The defines above are Linux's. Elsewhere the crate builds RocksDB itself.
[ "$(uname -s)" = Linux ] || exit 0
mkdir -p "$cache" .cargo
[ -f "$cache/librocksdb.a" ] || build
libclang=$(scripts/libclang.sh)
cat >.cargo/config.toml <<TOML
# Written by scripts/rocksdb.sh.
[env]
ROCKSDB_LIB_DIR = "$cache"
ROCKSDB_STATIC = "1"
LIBCLANG_PATH = "$libclang"
TOML
