"""Reading blocks: one, or the chain as it grows."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any

import grpc

from suprabft._block_check import check_block, check_header
from suprabft._encoding import DIGEST_BYTES
from suprabft._errors import InvalidProof, Restarted, require
from suprabft._failover import FIRST_TIMEOUT, Replicas
from suprabft._replica import Failure, Replica
from suprabft._results import Block, Transaction
from suprabft._trust import Trust
from suprabft._values import MAX_BLOCK_BATCHES, MAX_BLOCK_BYTES
from suprabft.v1 import chain_pb2 as pb

# A block's size counts each transaction with its length.
LENGTH_BYTES = 4
BATCH_HEADER_BYTES = 88
TOO_LARGE = "its block is past every limit"
Filter = Callable[[bytes], bool]


def next_part(parts: Iterator[pb.BlockPart]) -> pb.BlockPart:
    part = next(parts, None)
    if part is None:
        raise Failure("the replica ended its stream")
    return part


def join_parts(parts: Iterator[pb.BlockPart], max_block_bytes: int) -> pb.BlockPart:
    """Joins their contents, and keeps nothing that a block of this size could not hold."""
    whole, size = pb.BlockPart(), 0
    while not whole.last:
        part = next_part(parts)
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
    trust: Trust | None,
    replica: Replica,
    parts: Iterator[pb.BlockPart],
    wanted: Filter | None,
    deadline: float,
) -> Block:
    first = next_part(parts)
    max_block_bytes = MAX_BLOCK_BYTES
    if trust is not None:
        header = check_header(trust, replica, first, deadline)
        max_block_bytes = trust.epochs[header.epoch].terms.max_block_bytes
    whole = join_parts(chain([first], parts), max_block_bytes)
    shown = [it for it in whole.transactions if not it.omitted]
    is_whole = len(shown) == len(whole.transactions)
    require(is_whole or wanted is not None, "it left out a transaction's bytes")
    if trust is not None:
        check_block(trust, replica, header, whole, deadline)
    # The replica is not trusted to have left out all that does not match.
    matching = (Transaction(it.id, it.data) for it in shown if wanted is None or wanted(it.data))
    it = first.header
    return Block(
        it.height,
        it.epoch,
        it.round,
        it.digest,
        it.parent,
        it.time,
        tuple(matching),
        verified=trust is not None,
    )


@contextmanager
def cancelled_after(call: Any, seconds: float) -> Iterator[None]:
    timer = threading.Timer(seconds, call.cancel)
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


class Subscription:
    """It keeps its call to one replica for as long as that delivers blocks."""

    def __init__(
        self,
        replicas: Replicas,
        trust: Trust | None,
        request: pb.SubscribeRequest,
        wanted: Filter | None,
    ) -> None:
        self._replicas = replicas
        self._trust = trust
        self._request = request
        self._wanted = wanted
        self._kept: tuple[Replica, Any] | None = None
        self._stalls = 0
        """How many replicas in a row have begun the next block and not finished it in time."""

    def blocks(self) -> Iterator[Block]:
        previous = None
        try:
            while True:
                block = self._replicas.try_each(self._next)
                if block is None:
                    # The chain may be idle, or this replica stalled or cut off from it.
                    self._replicas.move_on()
                    continue
                if previous not in (None, block.parent):
                    raise Restarted(f"block {block.height} does not follow the one before it")
                previous = block.digest
                setattr(self._request, "from", block.height + 1)
                yield block
        finally:
            self._drop()

    def _drop(self) -> None:
        if self._kept is not None:
            self._kept[1].cancel()
        self._kept = None

    def _next(self, replica: Replica, _deadline: float) -> Block | None:
        if self._kept is None or self._kept[0] is not replica:
            self._drop()
            self._kept = (replica, replica.open("Subscribe", self._request, pb.BlockPart, None))
        try:
            block = self._read(replica, self._kept[1])
        except (Failure, InvalidProof):
            self._drop()
            raise
        if block is None:
            self._drop()
        return block

    def _read(self, replica: Replica, call: Any) -> Block | None:
        """`None` if it has no next block for now."""
        try:
            with cancelled_after(call, FIRST_TIMEOUT):
                first = next_part(call)
        except grpc.RpcError as error:
            if call.cancelled():
                self._stalls = 0
                return None
            raise replica.failure(error) from None
        deadline = time.monotonic() + self._replicas.timeout
        try:
            with cancelled_after(call, self._replicas.timeout):
                parts = chain([first], replica.answers(call))
                block = read_block(self._trust, replica, parts, self._wanted, deadline)
        except Failure as failure:
            if failure.denial is not None or time.monotonic() < deadline:
                raise
            # This replica has used up the call's time, so the next one gets a call of its own.
            self._stalls += 1
            if self._stalls >= len(self._replicas.honest()):
                raise
            return None
        self._stalls = 0
        is_next = block.height == getattr(self._request, "from")
        require(is_next, "it sent another block than the one asked for")
        return block
