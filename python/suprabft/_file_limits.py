"""Refusing, before it is parsed, a file that would take a parser much time or memory.

Genesis and proof files are small, apart from their strings of hex digits.
"""

import re

# As for the replicas.
MAX_FILE_CHARACTERS = 64 << 20
# Apart from hex, this holds a committee of the largest size and twenty recoveries of it.
MAX_TOML_CHARACTERS = 512 << 10
LONG_HEX = re.compile(r"""["'][0-9a-fA-F]{64,}+["']""")
# `tomllib` takes memory by the square of a dotted key's length. A validator's name also looks like
# such a key, and has at most 32 parts.
KEY_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
LONG_KEY = re.compile(rf"(?:\.[ \t]*+{KEY_PART}[ \t]*+){{33}}")
MAX_JSON_VALUES = 256


def check_length(text: str | bytes) -> None:
    if len(text) > MAX_FILE_CHARACTERS:
        raise ValueError(f"it is larger than {MAX_FILE_CHARACTERS >> 20} MiB")


def check_toml(text: str) -> None:
    check_length(text)
    outline = LONG_HEX.sub('""', text)
    if len(outline) > MAX_TOML_CHARACTERS:
        raise ValueError(f"it is larger than {MAX_TOML_CHARACTERS >> 10} KiB, apart from its hex")
    if LONG_KEY.search(outline):
        raise ValueError("it is nested too deeply")


def check_json(text: str | bytes) -> None:
    check_length(text)
    # Every value but the first follows one of these.
    if isinstance(text, str):
        count = sum(map(text.count, ",[{"))
    else:
        count = sum(map(text.count, b",[{"))
    if count > MAX_JSON_VALUES:
        raise ValueError("it has too many values")
