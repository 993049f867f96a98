"""What the attempts so far may have done with a transaction, or with a chunk of them."""

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from typing import TypeVar

from suprabft._replica import Failure, Replica, wall_clock
from suprabft.v1 import chain_pb2 as pb

T = TypeVar("T")


@dataclass
class Submission:
    first_sent: int | None = None
    """When any replica can first have taken it, which a replay window needs to know."""
    takers: frozenset[Replica] = frozenset()
    """Those that were sent it and have not said no."""
    abandoned: threading.Event = field(default_factory=threading.Event)
    """Once this is set, no further attempt sends anything."""

    def may_be_taken(self) -> bool:
        return self.first_sent is not None

    def attempt(self, replica: Replica, send: Callable[[pb.Sending], T]) -> T:
        sent_before, takers_before = self.first_sent, self.takers
        self.first_sent = sent_before or wall_clock()
        self.takers |= {replica}
        # In this order, a thread that abandons it either sees this attempt or prevents it.
        if self.abandoned.is_set():
            self.first_sent, self.takers = sent_before, takers_before
            raise CancelledError
        try:
            return send(replica.sending(self.first_sent, sent_before is not None))
        except Failure as failure:
            if not failure.may_be_taken:
                self.first_sent, self.takers = sent_before, takers_before
            raise
