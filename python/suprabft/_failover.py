"""Trying replica after replica, until one serves a call or its time is up."""

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TypeVar

from suprabft._errors import (
    Error,
    InvalidProof,
    Lied,
    Pruned,
    Refused,
    TimedOut,
    Unreachable,
    excerpt,
)
from suprabft._replica import Failure, Replica
from suprabft._submission import Submission
from suprabft._threads import in_background
from suprabft.v1 import chain_pb2 as pb

T = TypeVar("T")
Failures = dict[Replica, Failure]
# How long one replica gets while others have yet to be tried. It doubles with each pass.
FIRST_TIMEOUT = 2.0
PAUSE = 0.1
# How long the replicas have to say what is wrong, once a call has failed.
DIAGNOSIS_TIME = 0.5
LOG = logging.getLogger("suprabft")


def verdict(failures: list[Failure], takers: frozenset[Replica]) -> Error | None:
    """How a call ends if, in one pass, more replicas have denied it than were busy."""
    denials = [it.denial for it in failures if it.denial is not None]
    busy = sum(it.denial is None and not it.is_unreachable for it in failures)
    if len(denials) <= busy:
        return None
    for denial in denials:
        if isinstance(denial, Pruned):
            return denial
    denial = denials[0]
    rejections = [it for it in failures if it.is_rejection]
    if rejections and denial is rejections[0].denial:
        denial = Refused("; ".join(it.reason for it in rejections))
    # What most object to, a silent replica will refuse too. A liar need not.
    is_outvoted = sum(it.is_objection for it in failures) > len(takers)
    if not takers or (is_outvoted and all(taker.lie is None for taker in takers)):
        return denial
    return TimedOut(f"a replica may have taken it; then it was refused: {denial}")


def problem_of(replica: Replica, deadline: float) -> str:
    """Empty if it has none, or does not say."""
    with suppress(Failure):
        status = replica.call("GetStatus", pb.GetStatusRequest(), pb.GetStatusResponse, deadline)
        return excerpt(status.problem)
    return ""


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

    def mark_as_liar(self, replica: Replica, why: InvalidProof) -> Failure:
        if replica.lie is None:
            replica.lie = f"the replica at {replica.endpoint} gave a false answer: {why}"
            LOG.warning("%s", replica.lie)
        return Failure(f"it gave a false answer: {why}")

    def move_on(self) -> None:
        self._preferred = (self._preferred + 1) % len(self.all)

    def try_each(
        self, call: Callable[[Replica, float], T], submission: Submission | None = None
    ) -> T:
        """`call` gets a replica and its deadline. A lie is an `InvalidProof`."""
        submission = submission or Submission()
        deadline = time.monotonic() + self.timeout
        attempt_timeout = min(FIRST_TIMEOUT, self.timeout / len(self.all))
        if len(self.all) == 1:
            attempt_timeout = self.timeout
        latest: Failures = {}
        while time.monotonic() < deadline:
            this_pass = []
            for replica in self.honest():
                if time.monotonic() >= deadline:
                    raise self._give_up(latest, submission)
                turn_ends = min(deadline, time.monotonic() + attempt_timeout)
                try:
                    replica.require_connection(turn_ends)
                    answer = call(replica, turn_ends)
                    self._preferred = self.all.index(replica)
                    return answer
                except InvalidProof as why:
                    latest[replica] = self.mark_as_liar(replica, why)
                except Failure as failure:
                    this_pass.append(failure)
                    # An attempt that the deadline cuts short says less than an earlier answer.
                    has_answered = replica in latest and not latest[replica].is_unreachable
                    if not has_answered or time.monotonic() < deadline:
                        latest[replica] = failure
            self.honest()
            if error := verdict(this_pass, submission.takers):
                raise error
            attempt_timeout = min(2 * attempt_timeout, self.timeout)
            time.sleep(PAUSE)
        raise self._give_up(latest, submission)

    def _give_up(self, failures: Failures, submission: Submission) -> Error:
        if not submission.may_be_taken():
            if any(failure.is_rejection for failure in failures.values()):
                return Refused(self.explain(failures))
            if all(failure.is_unreachable for failure in failures.values()):
                reasons = "; ".join(f"{it.endpoint}: {why.reason}" for it, why in failures.items())
                return Unreachable(
                    f"no replica could be reached ({reasons}); check that the cluster is up, "
                    "and that each endpoint is a replica's client port"
                )
        return TimedOut(f"no answer within {self.timeout:g} s: {self.explain(failures)}")

    def explain(self, failures: Failures) -> str:
        """Says what is wrong with each replica: the problem in its status, or else its failure."""
        deadline = time.monotonic() + DIAGNOSIS_TIME
        honest = [replica for replica in self.all if replica.lie is None]
        problems = {it: in_background(partial(problem_of, it, deadline)) for it in honest}
        reasons = []
        for replica in self.all:
            failure = failures.get(replica)
            if failure is not None and failure.is_rejection:
                reasons.append(failure.reason)
            elif replica in problems and (problem := problems[replica].result()):
                reasons.append(f"{replica.endpoint}: {problem}")
            elif failure is not None:
                reasons.append(f"{replica.endpoint}: {failure.reason}")
        return "; ".join(reasons)
