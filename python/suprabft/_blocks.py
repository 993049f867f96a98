"""Reading blocks: one, or the chain as it grows."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

from suprabft._block_check import check_block, check_header
from suprabft._encoding import DIGEST_BYTES
from suprabft._errors import Restarted, require
from suprabft._failover import Replicas
from suprabft._feed import Follower, next_message
from suprabft._replica import Replica
from suprabft._request_keys import keys_of
from suprabft._results import Block, Transaction
from suprabft._trust import Trust
from suprabft._values import MAX_BLOCK_BATCHES, MAX_BLOCK_BYTES
from suprabft.v1 import chain_pb2 as pb

# A block's size counts each transaction with its length.
LENGTH_BYTES = 4
BATCH_HEADER_BYTES = 88
TOO_LARGE = "its block is past every limit"
OTHER_BLOCK = "it sent another block than the one asked for"


def join_parts(parts: Iterator[pb.BlockPart], max_block_bytes: int) -> pb.BlockPart:
    """Joins their contents, and keeps nothing that a block of this size could not hold."""
    whole, size = pb.BlockPart(), 0
    while not whole.last:
        part = next_message(parts)
        part.DiscardUnknownFields()
        size += LENGTH_BYTES * (len(part.transactions) + len(part.repeats))
        size += sum(len(it.data) for it in part.transactions)
        require(size <= max_block_bytes, TOO_LARGE)
        require(len(whole.batches) + len(part.batches) <= MAX_BLOCK_BATCHES, TOO_LARGE)
        require(all(len(it) <= BATCH_HEADER_BYTES for it in part.batches), TOO_LARGE)
        require(all(len(it.id) <= DIGEST_BYTES for it in part.transactions), TOO_LARGE)
        require(all(len(it.id) <= DIGEST_BYTES for it in part.repeats), TOO_LARGE)
        whole.transactions.extend(part.transactions)
        whole.batches.extend(part.batches)
        whole.repeats.extend(part.repeats)
        whole.last = part.last
    return whole


def read_block(
    trust: Trust | None, replica: Replica, parts: Iterator[pb.BlockPart], deadline: float
) -> Block:
    first = next_message(parts)
    parts = chain([first], parts)
    if trust is None:
        whole, verified = join_parts(parts, MAX_BLOCK_BYTES), False
    else:
        header = check_header(trust, replica, first, deadline)
        whole = join_parts(parts, trust.epochs[header.epoch].terms.max_block_bytes)
        whole.result = first.result
        check_block(trust, replica, header, whole, deadline)
        # A block without batches delivers nothing, whatever its version.
        verified = header.has_result or not whole.batches
    transactions = tuple(Transaction(it.id, it.data) for it in whole.transactions)
    it = first.header
    return Block(
        it.height, it.epoch, it.round, it.digest, it.parent, it.time, transactions, verified
    )


@dataclass(frozen=True)
class Subscription:
    """It has at most one of the two filters."""

    trust: Trust | None
    prefix: bytes | None
    key_prefix: bytes | None

    def blocks(self, replicas: Replicas, start: int) -> Iterator[Block]:
        previous = None
        with closing(Follower(replicas, self, start).items()) as blocks:
            for block in blocks:
                if previous not in (None, block.parent):
                    raise Restarted(f"block {block.height} does not follow the one before it")
                previous = block.digest
                yield block

    def open(self, replica: Replica, height: int) -> Any:
        # Only its bytes prove that a transaction does not match, so proved blocks come whole.
        request = pb.SubscribeRequest(prove=True)
        if self.trust is None:
            request = pb.SubscribeRequest(prefix=self.prefix, key_prefix=self.key_prefix)
        setattr(request, "from", height)
        return replica.open("Subscribe", request, pb.BlockPart, None)

    def read(
        self, replica: Replica, height: int, messages: Iterator[pb.BlockPart], deadline: float
    ) -> Block:
        block = read_block(self.trust, replica, messages, deadline)
        require(block.height == height, OTHER_BLOCK)
        return replace(block, transactions=tuple(filter(self._matches, block.transactions)))

    def _matches(self, transaction: Transaction) -> bool:
        if self.key_prefix is not None:
            return any(key.startswith(self.key_prefix) for key in keys_of(transaction.data))
        return transaction.data.startswith(self.prefix or b"")
