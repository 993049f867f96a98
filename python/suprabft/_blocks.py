"""Reading blocks: one, or the chain as it grows."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any

import grpc

from suprabft._block_check import check_block
from suprabft._errors import InvalidProof, Restarted, require
from suprabft._failover import FIRST_PATIENCE, Replicas
from suprabft._replica import Failure, Replica
from suprabft._results import Block, Transaction
from suprabft._trust import Trust
from suprabft.v1 import chain_pb2 as pb

# More than any block can need.
MAX_BLOCK_BYTES = 1 << 30
Filter = Callable[[bytes], bool]


def read_block(
    trust: Trust | None, replica: Replica, parts: Iterator[pb.BlockPart], wanted: Filter | None
) -> Block:
    whole, size = pb.BlockPart(), 0
    while not whole.last:
        part = next(parts, None)
        if part is None:
            raise Failure("the replica ended its stream")
        size += part.ByteSize() + 1
        require(size < MAX_BLOCK_BYTES, "its block is past every limit")
        whole.MergeFrom(part)
    shown = [it for it in whole.transactions if not it.omitted]
    is_whole = len(shown) == len(whole.transactions)
    require(is_whole or wanted is not None, "it left out a transaction's bytes")
    if trust is not None:
        check_block(trust, replica, whole)
    # Release 1 ignores a filter.
    matching = (Transaction(it.id, it.data) for it in shown if wanted is None or wanted(it.data))
    it = whole.header
    return Block(it.height, it.epoch, it.round, it.digest, it.parent, it.time, tuple(matching))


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

    def blocks(self) -> Iterator[Block]:
        previous = None
        try:
            while True:
                block = self._replicas.try_each(self._next)
                if block is None:
                    # The chain may be idle, or this replica cut off from it.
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

    def _next(self, replica: Replica, _seconds: float) -> Block | None:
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
        first = None
        try:
            with cancelled_after(call, FIRST_PATIENCE):
                first = next(call, None)
            if first is None:
                raise Failure("the replica ended its stream")
            with cancelled_after(call, self._replicas.timeout):
                block = read_block(self._trust, replica, chain([first], call), self._wanted)
        except grpc.RpcError as error:
            if first is None and error.code() == grpc.StatusCode.CANCELLED:
                return None
            raise replica.failure(error) from None
        is_next = block.height == getattr(self._request, "from")
        require(is_next, "it sent another block than the one asked for")
        return block
