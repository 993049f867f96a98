"""Trying replica after replica, until one serves a call or its time is up."""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from suprabft._errors import Error, InvalidProof, Lied, Pruned, TimedOut, Unreachable
from suprabft._replica import Failure, Replica, wall_clock
from suprabft.v1 import chain_pb2 as pb

T = TypeVar("T")
# How long one replica gets while others have yet to be tried. It doubles with each pass.
FIRST_PATIENCE = 2.0
PAUSE = 0.1
LOG = logging.getLogger("suprabft")


@dataclass
class Submission:
    """What the attempts so far may have done with a transaction."""

    first_sent: int | None = None
    """When any replica can first have taken it, which a replay window needs to know."""
    takers: frozenset[Replica] = frozenset()
    """Those that were sent it and have not said no."""

    def attempt(self, replica: Replica, seconds: float, send: Callable[[pb.Sending], T]) -> T:
        replica.require_connection(seconds)
        sent_before, takers_before = self.first_sent, self.takers
        self.first_sent = sent_before or wall_clock()
        self.takers |= {replica}
        try:
            return send(replica.sending(self.first_sent, sent_before is not None))
        except Failure as failure:
            if not failure.may_be_taken:
                self.first_sent, self.takers = sent_before, takers_before
            raise


def verdict(denials: list[Error], objections: int, takers: int) -> Error:
    """How a call ends that the replicas deny. What most object to, a silent one will refuse too."""
    denial = next((it for it in denials if isinstance(it, Pruned)), denials[0])
    if isinstance(denial, Pruned) or takers == 0 or objections > takers:
        return denial
    return TimedOut(f"a replica may have taken it; then it was refused: {denial}")


class Replicas:
    def __init__(self, replicas: list[Replica], timeout: float) -> None:
        self.all = replicas
        self.timeout = timeout
        self._preferred = 0

    def honest(self) -> list[Replica]:
        """Those not caught lying, beginning with the last that has served."""
        in_turn = self.all[self._preferred :] + self.all[: self._preferred]
        honest = [replica for replica in in_turn if replica.lie is None]
        if not honest:
            raise Lied(f"{in_turn[0].lie}; check that the genesis file is this chain's")
        return honest

    def mark_as_liar(self, replica: Replica, why: InvalidProof) -> None:
        if replica.lie is None:
            replica.lie = f"the replica at {replica.endpoint} gave a false answer: {why}"
            LOG.warning("%s", replica.lie)

    def move_on(self) -> None:
        self._preferred = (self._preferred + 1) % len(self.all)

    def try_each(
        self, call: Callable[[Replica, float], T], submission: Submission | None = None
    ) -> T:
        """`call` gets a replica and its seconds. A lie is an `InvalidProof`."""
        deadline = time.monotonic() + self.timeout
        patience = min(FIRST_PATIENCE, self.timeout / len(self.all))
        was_reached = False
        reason = "no replica has answered"
        while time.monotonic() < deadline:
            denials: list[Error] = []
            busy = objections = 0
            for replica in self.honest():
                left = deadline - time.monotonic()
                try:
                    if left <= 0:
                        raise Failure(reason, is_unreachable=not was_reached)
                    answer = call(replica, left if len(self.all) == 1 else min(left, patience))
                    self._preferred = self.all.index(replica)
                    return answer
                except InvalidProof as why:
                    self.mark_as_liar(replica, why)
                    was_reached = True
                except Failure as failure:
                    if not (failure.is_unreachable and was_reached):
                        reason = failure.reason
                    was_reached |= not failure.is_unreachable
                    if failure.denial is not None:
                        denials.append(failure.denial)
                        objections += failure.is_objection
                    elif not failure.is_unreachable:
                        busy += 1
            self.honest()
            if len(denials) > busy:
                raise verdict(denials, objections, len(submission.takers) if submission else 0)
            patience *= 2
            time.sleep(PAUSE)
        if not was_reached and (submission is None or submission.first_sent is None):
            raise Unreachable(f"no replica could be reached: {reason}")
        raise TimedOut(f"no answer within {self.timeout:g} s: {reason}")
