"""The encoding of `docs/proofs.md`."""

import hashlib
from collections.abc import Callable, Iterable
from typing import TypeVar

from suprabft._errors import Refused, require

T = TypeVar("T")
DIGEST_BYTES = 32


def sha256(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


def tagged(tag: str, encoding: bytes) -> bytes:
    return f"suprabft/{tag}\0".encode() + encoding


def as_bytes(data: bytes | str) -> bytes:
    if isinstance(data, str):
        try:
            return data.encode()
        except UnicodeEncodeError as why:
            raise Refused(f"the text has no UTF-8 form, so give it as bytes: {why}") from None
    if not isinstance(data, bytes | bytearray | memoryview):
        raise TypeError(f"expected bytes or text, not {type(data).__name__}")
    return bytes(data)


def u32(number: int) -> bytes:
    return number.to_bytes(4)


def u64(number: int) -> bytes:
    return number.to_bytes(8)


def string(data: bytes) -> bytes:
    return u32(len(data)) + data


def listed(items: Iterable[bytes]) -> bytes:
    encodings = list(items)
    return u32(len(encodings)) + b"".join(encodings)


def optional(encoding: bytes | None) -> bytes:
    return b"\0" if encoding is None else b"\1" + encoding


class Reader:
    def __init__(self, data: bytes) -> None:
        self._data = data
        self.at = 0

    def take(self, length: int) -> bytes:
        self.at += length
        require(self.at <= len(self._data), "it ends too early")
        return self._data[self.at - length : self.at]

    def since(self, start: int) -> bytes:
        return self._data[start : self.at]

    def number(self, length: int) -> int:
        return int.from_bytes(self.take(length))

    def u32(self) -> int:
        return self.number(4)

    def u64(self) -> int:
        return self.number(8)

    def digest(self) -> bytes:
        return self.take(DIGEST_BYTES)

    def string(self) -> bytes:
        return self.take(self.u32())

    def tag(self, count: int) -> int:
        tag = self.number(1)
        require(tag < count, "it has an unknown tag")
        return tag

    def flag(self) -> bool:
        return self.tag(2) == 1

    def each(self, read: Callable[["Reader"], T], most: int | None = None) -> list[T]:
        count = self.u32()
        require(most is None or count <= most, "it has a list that is too long")
        return [read(self) for _ in range(count)]

    def maybe(self, read: Callable[["Reader"], T]) -> T | None:
        return read(self) if self.flag() else None


def decode(data: bytes, read: Callable[[Reader], T]) -> T:
    reader = Reader(data)
    value = read(reader)
    require(reader.at == len(data), "it goes on past its end")
    return value
