"""The keys that a request to the store names.

A verifying client filters blocks itself. So it must tell a valid request from other bytes just as a
replica does, or the same filter would match other transactions with the genesis file than without.
"""

from suprabft._encoding import Reader, decode
from suprabft._errors import InvalidProof, require
from suprabft._requests import (
    LEGACY_PREFIX,
    LIST,
    MAX_PAGE_ENTRIES,
    NONCE_BYTES,
    PREFIX,
    PUT,
    RENEW,
    REVISION,
    SINGLE,
    SWAP,
    TXN,
    VALUE,
)

MAX_KEY_BYTES = 1 << 10
MAX_VALUE_BYTES = 64 << 10
MAX_TTL_MS = 3650 * 24 * 3600 * 1000
# Conditions and the operations of both branches together.
MAX_PARTS = 128
INVALID = "it is no valid request"


def keys_of(data: bytes) -> list[bytes]:
    """With the prefixes that it lists. Empty unless it is a valid request."""
    try:
        if data.startswith(PREFIX):
            return decode(data, request_keys)
        if data.startswith(LEGACY_PREFIX):
            return decode(data, legacy_keys)
    except InvalidProof:
        pass
    return []


def request_keys(reader: Reader) -> list[bytes]:
    reader.take(len(PREFIX) + NONCE_BYTES)
    if read_tag(reader, TXN) == SINGLE:
        tag, key = read_command(reader)
        ttl = reader.maybe(Reader.u64)
        require(ttl is None or tag not in (PUT, SWAP) or 1 <= ttl <= MAX_TTL_MS, INVALID)
        return [key]
    keys = []
    for read in (condition_key, operation_key, operation_key):
        keys += reader.each(read, MAX_PARTS)
    require(len(keys) <= MAX_PARTS, INVALID)
    return keys


def legacy_keys(reader: Reader) -> list[bytes]:
    reader.take(len(LEGACY_PREFIX) + NONCE_BYTES)
    _, key = read_command(reader)
    return [key]


def read_command(reader: Reader) -> tuple[bytes, bytes]:
    tag, key = read_tag(reader, SWAP), read_key(reader)
    if tag == SWAP:
        reader.maybe(skip_value)
    if tag in (PUT, SWAP):
        skip_value(reader)
    return tag, key


def condition_key(reader: Reader) -> bytes:
    tag, key = read_tag(reader, REVISION), read_key(reader)
    if tag == VALUE:
        skip_value(reader)
    elif tag == REVISION:
        reader.u64()
    return key


def operation_key(reader: Reader) -> bytes:
    tag = read_tag(reader, LIST)
    key = read_prefix(reader) if tag == LIST else read_key(reader)
    if tag == PUT:
        skip_value(reader)
        reader.maybe(skip_ttl)
    elif tag == RENEW:
        skip_ttl(reader)
    elif tag == LIST:
        reader.maybe(read_prefix)
        require(1 <= reader.u32() <= MAX_PAGE_ENTRIES, INVALID)
    return key


def read_tag(reader: Reader, last: bytes) -> bytes:
    tag = reader.take(1)
    require(tag <= last, INVALID)
    return tag


def read_prefix(reader: Reader) -> bytes:
    prefix = reader.string()
    require(len(prefix) <= MAX_KEY_BYTES, INVALID)
    return prefix


def read_key(reader: Reader) -> bytes:
    key = read_prefix(reader)
    require(bool(key), INVALID)
    return key


def skip_value(reader: Reader) -> None:
    require(len(reader.string()) <= MAX_VALUE_BYTES, INVALID)


def skip_ttl(reader: Reader) -> None:
    require(1 <= reader.u64() <= MAX_TTL_MS, INVALID)
