"""Following the changes of some keys. For each block, a replica proves that it shows them all."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from suprabft._changes import ChangesPart
from suprabft._encoding import decode
from suprabft._errors import require
from suprabft._feed import next_message
from suprabft._replica import Replica
from suprabft._requests import Change, Changes
from suprabft._trust import Trust
from suprabft.v1 import chain_pb2 as pb

# More than any block can need. Nothing else bounds the parts of a block of version 1.
MAX_CHANGES_BYTES = 1 << 30
# What a change takes in memory besides its encoding.
CHANGE_OVERHEAD = 128


@dataclass(frozen=True)
class Watch:
    trust: Trust
    prefix: bytes

    def open(self, replica: Replica, height: int) -> Any:
        request = pb.WatchChangesRequest(prefix=self.prefix, **{"from": height})
        return replica.open("WatchChanges", request, pb.ProvedChanges, None)

    def read(
        self, replica: Replica, height: int, messages: Iterator[pb.ProvedChanges], deadline: float
    ) -> Changes:
        said = next_message(messages)
        block = self.trust.check_commit(replica, said.commit, deadline)
        require(block.height == height, "it sent the changes of another block")
        result = self.trust.check_result(replica, block, said.result, deadline)

        part = decode(said.part, ChangesPart.read)
        # Nothing certifies the root of a block of version 1.
        root = part.leaves.root() if result is None else result.header.changes
        start, memory = None, 0
        found: dict[int, Change] = {}
        while True:
            memory += len(said.part) + CHANGE_OVERHEAD * len(part.leaves.items)
            require(memory < MAX_CHANGES_BYTES, "its changes are past every limit")
            start = part.check(root, self.prefix, start)
            for it, value in part.changes(self.prefix):
                found[it.number] = Change(height, it.revision, it.key, value, it.has_expired)
            if start is None:
                return Changes(height, [found[it] for it in sorted(found)], result is not None)
            said = next_message(messages)
            part = decode(said.part, ChangesPart.read)
