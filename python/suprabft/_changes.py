"""A block's list of changes.

It is sorted by key, so the changes of a prefix are one stretch of it, and the item on each side of
that stretch shows that none is left out.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from suprabft._encoding import Reader, sha256
from suprabft._errors import require
from suprabft._excerpt import MAX_EXCERPT_LENGTH, Excerpt


@dataclass(frozen=True, slots=True)
class ChangeLeaf:
    key: bytes
    number: int
    """Its place in the order in which the block made its changes."""
    revision: int
    value_hash: bytes | None
    """`None` if the key has gone."""
    has_expired: bool

    @staticmethod
    def read(r: Reader) -> "ChangeLeaf":
        return ChangeLeaf(r.string(), r.u32(), r.u64(), r.maybe(Reader.digest), r.flag())

    def is_after(self, prefix: bytes) -> bool:
        return self.key > prefix and not self.key.startswith(prefix)


@dataclass(frozen=True)
class ChangesPart:
    """Consecutive items of the list. A block with many changes needs several parts."""

    leaves: Excerpt[ChangeLeaf]
    values: list[bytes]
    """One for each leaf that has the prefix and a value."""

    @staticmethod
    def read(reader: Reader) -> "ChangesPart":
        leaves = Excerpt.read(reader, ChangeLeaf.read)
        return ChangesPart(leaves, reader.each(Reader.string, MAX_EXCERPT_LENGTH))

    def check(self, root: bytes, prefix: bytes, start: int | None) -> int | None:
        """Returns the position at which a further part must start, unless this one is the last.

        `start` is what this returned for the part before, or `None` for a block's first part.
        """
        self.leaves.check(root)
        leaves, positions = self.leaves.items, self.leaves.path.positions
        hashes = [it.value_hash for it in leaves if it.key.startswith(prefix) and it.value_hash]
        require(hashes == list(map(sha256, self.values)), "its values are not the certified ones")
        if not leaves:
            return None
        first, end = positions[0], positions[-1] + 1
        if start is None:
            starts_well = first == 0 or leaves[0].key < prefix
        else:
            starts_well = first == start
        require(starts_well and end - first == len(leaves), "it may have left out a change")
        return None if end == self.leaves.path.width or leaves[-1].is_after(prefix) else end

    def changes(self, prefix: bytes) -> Iterator[tuple[ChangeLeaf, bytes | None]]:
        """The leaves that have the prefix, each with its value. It must have been checked."""
        values = iter(self.values)
        for leaf in self.leaves.items:
            if leaf.key.startswith(prefix):
                yield leaf, None if leaf.value_hash is None else next(values)
