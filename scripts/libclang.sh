#!/usr/bin/env bash
# Prints the path of a libclang that bindgen can use, or fails.
#
# It looks where bindgen does: in LIBCLANG_PATH alone if that is set, else in the system's
# folders. Tests set LIBCLANG_ROOT, which is put before those folders, to hide the real ones.
set -euo pipefail
shopt -s nullglob

candidates() {
    local root=${LIBCLANG_ROOT:-} folders folder
    if [ -f "${LIBCLANG_PATH:-}" ]; then
        echo "$LIBCLANG_PATH"
        return
    elif [ -n "${LIBCLANG_PATH:-}" ]; then
        folders=("$LIBCLANG_PATH")
    else
        folders=("$root"/usr/local/llvm*/lib* "$root"/usr{/local,}/lib*{/*/lib*,/*,})
        if command -v llvm-config >/dev/null; then folders+=("$root$(llvm-config --libdir)"); fi
    fi
    for folder in "${folders[@]}"; do
        for library in "$folder"/libclang.so* "$folder"/libclang-*.so*; do echo "$library"; done
    done
}

# Not in /tmp, from which some systems run no programs.
work=$(dirname "$0")/../target
mkdir -p "$work"
probe=$(mktemp "$work/libclang-probe.XXXXXX")
trap 'rm -f "$probe"' EXIT
read -ra compiler <<<"${CC:-cc}"
"${compiler[@]}" "$(dirname "$0")/libclang-probe.c" -o "$probe" -ldl

while read -r library; do
    if "$probe" "$library" 2>/dev/null; then
        echo "$library"
        exit 0
    fi
done < <(candidates)
exit 1
