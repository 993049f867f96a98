"""Trying replica after replica, until one serves a call or its time is up."""

import logging
import time
from collections.abc import Callable
from typing import TypeVar

from suprabft._errors import Error, InvalidProof, Lied, Pruned, TimedOut, Unreachable
from suprabft._replica import Failure, Replica, wall_clock
from suprabft.v1 import chain_pb2 as pb

T = TypeVar("T")
# How long one replica gets while others have yet to be tried. It doubles with each pass.
FIRST_PATIENCE = 2.0
PAUSE = 0.1
LOG = logging.getLogger("suprabft")


class Submission:
    """When any replica can first have taken a transaction, which a replay window needs to know."""

    def __init__(self, first_sent: int | None = None) -> None:
        self.first_sent = first_sent

    def attempt(self, replica: Replica, seconds: float, send: Callable[[pb.Sending], T]) -> T:
        replica.require_connection(seconds)
        before = self.first_sent
        self.first_sent = before or wall_clock()
        try:
            return send(replica.sending(self.first_sent, before is not None))
        except Failure as failure:
            if not failure.may_be_taken:
                self.first_sent = before
            raise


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
            busy = 0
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
                    elif not failure.is_unreachable:
                        busy += 1
            self.honest()
            denial = next((it for it in denials if isinstance(it, Pruned)), None)
            may_be_taken = submission is not None and submission.first_sent is not None
            if len(denials) > busy and (denial or not may_be_taken):
                raise denial or denials[0]
            patience *= 2
            time.sleep(PAUSE)
        if not was_reached and (submission is None or submission.first_sent is None):
            raise Unreachable(f"no replica could be reached: {reason}")
        raise TimedOut(f"no answer within {self.timeout:g} s: {reason}")
