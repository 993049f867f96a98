"""The encodings of the key-value store's requests and answers, as `docs/kv.md` has them."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

from suprabft._encoding import Reader, as_bytes, decode, listed, optional, string, u32, u64
from suprabft._errors import InvalidProof, Refused

PREFIX = b"suprabft/kv2\0"
# Stored blocks may hold requests of the store's version 1, and a filter must match those too.
LEGACY_PREFIX = b"suprabft/kv\0"
NONCE_BYTES = 16
PUT, GET, DELETE, SWAP = (bytes([tag]) for tag in range(4))
# An operation's first three tags are those of a command.
RENEW, LIST = b"\3", b"\4"
ABSENT, PRESENT, VALUE, REVISION = (bytes([tag]) for tag in range(4))
SINGLE, TXN = b"\0", b"\1"
MAX_PAGE_ENTRIES = 1000
Data = bytes | str


def field(data: Data) -> bytes:
    return string(as_bytes(data))


def milliseconds(ttl: float) -> bytes:
    if isinstance(ttl, str):
        raise TypeError("a time to live is a number of seconds")
    if not 0 < ttl < 1 << 32:
        raise Refused("a key's time to live is from 1ms to 3650days")
    return u64(round(ttl * 1000))


@dataclass(frozen=True)
class Condition:
    _encoding: bytes

    @staticmethod
    def absent(key: Data) -> "Condition":
        return Condition(ABSENT + field(key))

    @staticmethod
    def present(key: Data) -> "Condition":
        return Condition(PRESENT + field(key))

    @staticmethod
    def value(key: Data, value: Data) -> "Condition":
        return Condition(VALUE + field(key) + field(value))

    @staticmethod
    def revision(key: Data, revision: int) -> "Condition":
        """An absent key has the revision 0."""
        return Condition(REVISION + field(key) + u64(revision))


@dataclass(frozen=True)
class Operation:
    """One step of a transaction. Times to live are in seconds of block time."""

    _encoding: bytes

    @staticmethod
    def put(key: Data, value: Data, ttl: float | None = None) -> "Operation":
        lasting = optional(None if ttl is None else milliseconds(ttl))
        return Operation(PUT + field(key) + field(value) + lasting)

    @staticmethod
    def get(key: Data) -> "Operation":
        return Operation(GET + field(key))

    @staticmethod
    def delete(key: Data) -> "Operation":
        return Operation(DELETE + field(key))

    @staticmethod
    def renew(key: Data, ttl: float) -> "Operation":
        """The key keeps its value and revision."""
        return Operation(RENEW + field(key) + milliseconds(ttl))

    @staticmethod
    def list(prefix: Data, after: Data | None = None, limit: int = MAX_PAGE_ENTRIES) -> "Operation":
        if not 1 <= limit <= MAX_PAGE_ENTRIES:
            raise Refused(f"a page has 1 to {MAX_PAGE_ENTRIES} keys")
        start = optional(None if after is None else field(after))
        return Operation(LIST + field(prefix) + start + u32(limit))


def command(encoding: bytes) -> bytes:
    """A random number makes it a new operation, while a retry of the same bytes is not."""
    return PREFIX + os.urandom(NONCE_BYTES) + SINGLE + encoding + optional(None)


def transaction(
    when: Sequence[Condition], then: Sequence[Operation], otherwise: Sequence[Operation]
) -> bytes:
    parts = b"".join(listed(it._encoding for it in some) for some in (when, then, otherwise))
    return PREFIX + os.urandom(NONCE_BYTES) + TXN + parts


@dataclass(frozen=True, slots=True)
class Entry:
    key: bytes
    value: bytes
    revision: int
    """The store's, when the key was last put."""
    expires: int | None
    """In block time, as microseconds since 1970."""


@dataclass(frozen=True, slots=True)
class Page:
    """What one operation has found."""

    entries: list[Entry]
    more: bool
    """A listing has further keys."""


@dataclass(frozen=True, slots=True)
class Answer:
    ok: bool
    """All conditions held."""
    height: int
    revision: int
    """The store's, just after the transaction."""
    results: list[Page]
    """One for each operation of the branch that was taken."""


@dataclass(frozen=True, slots=True)
class Change:
    height: int
    revision: int
    key: bytes
    value: bytes | None
    """`None` if the key has gone."""
    has_expired: bool


@dataclass(frozen=True, slots=True)
class Changes:
    through: int
    """The watch has now shown all up to this height."""
    changes: list[Change]
    verified: bool = False
    """A certified result proves them, and that none is left out. A block of version 1 has none."""


def read_page(reader: Reader) -> Page:
    entries = reader.each(lambda r: Entry(r.string(), r.string(), r.u64(), r.maybe(Reader.u64)))
    return Page(entries, reader.flag())


def read_answer(outcome: bytes) -> Answer:
    try:
        return decode(outcome, lambda r: Answer(r.flag(), r.u64(), r.u64(), r.each(read_page)))
    except InvalidProof:
        raise Refused("this chain does not run the key-value store") from None


def conditions_held(data: bytes, outcome: bytes) -> bool:
    """For a transaction that has not failed. Only a request to the store has conditions."""
    if not data.startswith((PREFIX, LEGACY_PREFIX)):
        return True
    try:
        return read_answer(outcome).ok
    except Refused:
        return False


def found_value(answer: Answer) -> bytes | None:
    """Of the entry that a command has found, if any."""
    return next((entry.value for page in answer.results for entry in page.entries), None)
