"""Lists with a Merkle root, and proofs of some of their items."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from suprabft import _merkle
from suprabft._encoding import DIGEST_BYTES, Reader, sha256, tagged, u32
from suprabft._errors import require
from suprabft._merkle import Path

T = TypeVar("T")
# As many digests as fit in one reply. A reply has fewer items than that.
MAX_EXCERPT_LENGTH = (4 << 20) // DIGEST_BYTES


def with_length(length: int, tree_root: bytes) -> bytes:
    """The root of a list covers its length, which the root of its tree does not fix."""
    return sha256(tagged("list", u32(length) + tree_root))


def list_root(encodings: Sequence[bytes]) -> bytes:
    return with_length(len(encodings), _merkle.root(encodings))


@dataclass(frozen=True)
class Excerpt(Generic[T]):
    """Some items of a list, one for each position of the path."""

    items: list[T]
    encodings: list[bytes]
    path: Path

    @staticmethod
    def read(reader: Reader, read_item: Callable[[Reader], T]) -> "Excerpt[T]":
        def with_encoding(reader: Reader) -> tuple[T, bytes]:
            start = reader.at
            return read_item(reader), reader.since(start)

        pairs = reader.each(with_encoding, MAX_EXCERPT_LENGTH)
        path = Path.read(reader, MAX_EXCERPT_LENGTH)
        return Excerpt([item for item, _ in pairs], [encoding for _, encoding in pairs], path)

    def root(self) -> bytes:
        """Of the list that it claims to be from. Only an empty list has an empty excerpt."""
        if not self.items and self.path == Path(0, [], []):
            return list_root([])
        return with_length(self.path.width, self.path.root(self.encodings))

    def check(self, root: bytes) -> None:
        require(self.root() == root, "its excerpt is not of the certified result")
