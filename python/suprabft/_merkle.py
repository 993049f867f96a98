"""The Merkle trees of RFC 6962, with paths for many leaves at once."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from suprabft._encoding import Reader, sha256
from suprabft._errors import require

WRONG_PATH = "a Merkle path is wrong"
# The most transactions that a batch holds. A block has fewer batches than that.
MAX_LEAVES = 16_384


@dataclass(frozen=True)
class Path:
    width: int
    positions: list[int]
    siblings: list[bytes]

    @staticmethod
    def read(reader: Reader, most: int = MAX_LEAVES) -> "Path":
        width, positions = reader.u32(), reader.each(Reader.u32, most)
        return Path(width, positions, reader.each(Reader.digest, most))

    def root(self, leaves: Sequence[bytes]) -> bytes:
        """There is one leaf for each position."""
        require(0 < len(leaves) == len(self.positions), WRONG_PATH)
        require(all(a < b for a, b in pairwise([*self.positions, self.width])), WRONG_PATH)
        known = {at: sha256(b"\0" + leaf) for at, leaf in zip(self.positions, leaves, strict=True)}
        siblings = self.siblings[::-1]
        width = self.width
        while width > 1:
            parents = {}
            for parent in dict.fromkeys(at // 2 for at in known):
                family = []
                for at in range(2 * parent, min(2 * parent + 2, width)):
                    require(at in known or bool(siblings), WRONG_PATH)
                    family.append(known[at] if at in known else siblings.pop())
                is_alone = len(family) == 1
                parents[parent] = family[0] if is_alone else sha256(b"\1" + b"".join(family))
            known, width = parents, (width + 1) // 2
        require(not siblings, WRONG_PATH)
        return known[0]


def root(leaves: Sequence[bytes]) -> bytes:
    if not leaves:
        return sha256(b"")
    return Path(len(leaves), list(range(len(leaves))), []).root(leaves)
