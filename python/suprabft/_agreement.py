"""Accepting what no proof covers, once validators with a third of the weight have signed it."""

import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import Future, as_completed, wait
from dataclasses import dataclass
from typing import Generic, TypeVar

from google.protobuf.message import Message

from suprabft._epoch import is_signed
from suprabft._errors import Error, InvalidProof, Pruned, Refused, Setup, TimedOut, require
from suprabft._failover import PAUSE, Failures, Replicas
from suprabft._replica import Failure, Replica
from suprabft._threads import in_background
from suprabft._trust import Trust
from suprabft.v1 import chain_pb2 as pb

T = TypeVar("T")
Reply = TypeVar("Reply", pb.GetOutcomesResponse, pb.GetDeliveryResponse, pb.GetChangesResponse)
NO_AGREEMENT = "validators with a third of the weight did not give the same answer"
ADVICE = "give the client the endpoints of more of them"


@dataclass(frozen=True)
class Poll(Generic[Reply, T]):
    """A question whose answer no proof covers, and which each replica therefore signs."""

    method: str
    request: Message
    reply: type[Reply]
    kind: str
    read: Callable[[Reply], tuple[T, bytes]]
    """Gives the answer in a reply, and the statement of that kind which must be signed."""


@dataclass(frozen=True)
class Word(Generic[T]):
    """One replica's answer, whose signature has been checked."""

    answer: T
    statement: bytes
    signer: bytes


def require_witnesses(trust: Trust) -> None:
    """Keeps a transaction from being sent if the client could never learn its outcome."""
    replicas = trust.replicas.all

    def could_agree(count: int) -> bool:
        terms = trust.epochs[-1].terms
        weights = sorted((validator.weight for validator in terms.validators), reverse=True)
        return sum(weights[:count]) >= terms.weak_quorum()

    def rejections() -> list[str]:
        return [rejection for replica in replicas if (rejection := replica.rejection)]

    trust.survey()
    if could_agree(len(replicas) - len(rejections())):
        return
    # The committee or a replica's tokens may have changed since the last survey.
    trust.survey(is_urgent=True)
    rejected = rejections()
    if could_agree(len(replicas) - len(rejected)):
        return
    need = "nothing was sent, since an outcome needs validators with a third of the weight to agree"
    if rejected:
        raise Refused("; ".join([need, *rejected]))
    raise Setup(f"{need}; {ADVICE}")


def agree(trust: Trust, poll: Poll[Reply, T]) -> T:
    """What validators with a third of the weight have signed, one of whom is honest."""
    deadline = time.monotonic() + trust.replicas.timeout
    settled: Future[None] = Future()

    def keep_asking(replica: Replica) -> Future[Word[T]]:
        return in_background(lambda: word_of(trust, replica, poll, deadline, settled))

    asked = {keep_asking(replica): replica for replica in trust.replicas.honest()}
    signers: dict[bytes, set[bytes]] = defaultdict(set)
    failures: Failures = {}
    try:
        for answer in as_completed(asked):
            try:
                word = answer.result()
            except Failure as failure:
                failures[asked[answer]] = failure
                continue
            keys = signers[word.statement]
            keys.add(word.signer)
            terms = trust.epochs[-1].terms
            if sum(v.weight for v in terms.validators if v.key in keys) >= terms.weak_quorum():
                return word.answer
    finally:
        # Or a replica that is cut off would hold a thread and a call of every poll.
        settled.set_result(None)
    raise why_no_agreement(trust.replicas, failures)


def word_of(
    trust: Trust, replica: Replica, poll: Poll[Reply, T], deadline: float, settled: Future[None]
) -> Word[T]:
    """Asks until the replica answers, or raises its last `Failure`."""
    while True:
        try:
            said = replica.call(poll.method, poll.request, poll.reply, deadline, until=settled)
            answer, statement = poll.read(said)
            epoch = trust.epoch(replica, said.epoch, deadline)
            require(epoch.end is None, "it answers for the chain as it was before a recovery")
            message = epoch.signed_bytes(poll.kind, statement)
            require(is_signed(said.key, message, said.signature), "its signature is wrong")
            return Word(answer, statement, said.key)
        except InvalidProof as why:
            raise trust.replicas.mark_as_liar(replica, why) from None
        except Failure as failure:
            if failure.is_rejection or isinstance(failure.denial, Pruned):
                raise
            wait([settled], PAUSE)
            if settled.done() or time.monotonic() >= deadline:
                raise


def why_no_agreement(replicas: Replicas, failures: Failures) -> Error:
    for failure in failures.values():
        if isinstance(failure.denial, Pruned):
            return failure.denial
    reason = f"{NO_AGREEMENT}: {replicas.explain(failures) or ADVICE}"
    if any(failure.is_rejection for failure in failures.values()):
        return Refused(reason)
    return TimedOut(reason)
