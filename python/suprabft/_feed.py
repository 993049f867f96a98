"""Following a stream that has something for every block, whichever replicas fail."""

import threading
import time
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any, Generic, Protocol, TypeVar

import grpc

from suprabft._errors import InvalidProof
from suprabft._failover import FIRST_TIMEOUT, Replicas
from suprabft._replica import Failure, Replica

M = TypeVar("M")
Item = TypeVar("Item", covariant=True)


class Feed(Protocol[Item]):
    def open(self, replica: Replica, height: int) -> Any:
        """Returns a call from `Replica.open`."""

    def read(self, replica: Replica, height: int, messages: Iterator[Any], deadline: float) -> Item:
        """Reads and checks the item for `height`."""


def next_message(messages: Iterator[M]) -> M:
    message = next(messages, None)
    if message is None:
        raise Failure("the replica ended its stream")
    return message


@contextmanager
def cancelled_after(call: Any, seconds: float) -> Iterator[None]:
    timer = threading.Timer(seconds, call.cancel)
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


class Follower(Generic[Item]):
    """It keeps its call to one replica for as long as that delivers items."""

    def __init__(self, replicas: Replicas, feed: Feed[Item], start: int) -> None:
        self._replicas = replicas
        self._feed = feed
        self._height = start
        self._kept: tuple[Replica, Any] | None = None
        self._stalls = 0
        """How many replicas in a row have begun the next item and not finished it in time."""

    def items(self) -> Generator[Item, None, None]:
        """One for each height. It stops only with an error."""
        try:
            while True:
                item = self._replicas.try_each(self._next)
                if item is None:
                    # The chain may be idle, or this replica stalled or cut off from it.
                    self._replicas.move_on()
                    continue
                self._height += 1
                yield item
        finally:
            self._drop()

    def _drop(self) -> None:
        if self._kept is not None:
            self._kept[1].cancel()
        self._kept = None

    def _next(self, replica: Replica, _deadline: float) -> Item | None:
        if self._kept is None or self._kept[0] is not replica:
            self._drop()
            self._kept = (replica, self._feed.open(replica, self._height))
        try:
            item = self._read(replica, self._kept[1])
        except (Failure, InvalidProof):
            self._drop()
            raise
        if item is None:
            self._drop()
        return item

    def _read(self, replica: Replica, call: Any) -> Item | None:
        """`None` if it has no next item for now."""
        try:
            with cancelled_after(call, FIRST_TIMEOUT):
                first = next_message(call)
        except grpc.RpcError as error:
            if call.cancelled():
                self._stalls = 0
                return None
            raise replica.failure(error) from None
        deadline = time.monotonic() + self._replicas.timeout
        try:
            with cancelled_after(call, self._replicas.timeout):
                messages = chain([first], replica.answers(call))
                item = self._feed.read(replica, self._height, messages, deadline)
        except Failure as failure:
            if failure.denial is not None or time.monotonic() < deadline:
                raise
            # This replica has used up the call's time, so the next one gets a call of its own.
            self._stalls += 1
            if self._stalls >= len(self._replicas.honest()):
                raise
            return None
        self._stalls = 0
        return item
