"""Following the committee from genesis, and checking answers against it."""

import threading
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import Future, as_completed, wait
from contextlib import suppress
from dataclasses import dataclass
from typing import Generic, TypeVar

from google.protobuf.message import Message

from suprabft._epoch import Epoch, is_signed
from suprabft._errors import Error, InvalidProof, Pruned, Setup, TimedOut, require
from suprabft._failover import PAUSE, Replicas
from suprabft._genesis import Genesis
from suprabft._layout import decode
from suprabft._replica import Failure, Replica
from suprabft._values import EpochProof, Header, ReceiptsProof
from suprabft.v1 import chain_pb2 as pb

T = TypeVar("T")
Reply = TypeVar("Reply", pb.GetOutcomesResponse, pb.GetDeliveryResponse, pb.GetChangesResponse)
# A survey waits this long for all replicas, and up to the longer time for most of them.
SURVEY, LONG_SURVEY = 0.25, 1.5
SURVEY_INTERVAL = 60.0
SURVEYS_IN_A_TIMEOUT = 6


def in_background(work: Callable[[], T]) -> Future[T]:
    """A thread of its own, so that no silent replica can use up a pool or hold up the exit."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


def layout_of(proof: pb.Proof) -> bytes:
    return proof.moonshot or proof.pactus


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


class Trust:
    def __init__(self, genesis: Genesis, replicas: Replicas) -> None:
        self.epochs = list(genesis._epochs)
        self.replicas = replicas
        self._learning = threading.Lock()
        self._surveying = threading.Lock()
        self._next_survey = 0.0

    def learn_from(self, replica: Replica) -> None:
        epoch = self.epochs[-1]
        request = pb.GetEpochProofsRequest(**{"from": epoch.number})
        for proof in replica.stream("GetEpochProofs", request, pb.Proof, self.replicas.timeout):
            epoch = epoch.check_end(decode(layout_of(proof), EpochProof.read))
            with self._learning:
                if epoch.number == len(self.epochs):
                    self.epochs.append(epoch)

    def _ask_for_epochs(self, replica: Replica) -> Future[None]:
        def ask() -> None:
            try:
                self.learn_from(replica)
            except InvalidProof as why:
                self.replicas.mark_as_liar(replica, why)

        return in_background(ask)

    def survey(self, is_urgent: bool = False) -> None:
        """Asks all now and then, so that one alone cannot hide that a committee has retired."""
        with self._surveying:
            began = time.monotonic()
            if began < self._next_survey and not is_urgent:
                return
            longest = self.replicas.timeout / SURVEYS_IN_A_TIMEOUT
            answers = [self._ask_for_epochs(replica) for replica in self.replicas.all]
            with suppress(TimeoutError):
                for count, _ in enumerate(as_completed(answers, min(LONG_SURVEY, longest)), 1):
                    if 2 * count > len(answers):
                        break
            wait(answers, max(0.0, began + min(SURVEY, longest) - time.monotonic()))
            self._next_survey = time.monotonic() + SURVEY_INTERVAL

    def epoch(self, replica: Replica, number: int) -> Epoch:
        self.survey()
        if number >= len(self.epochs):
            self.learn_from(replica)
        require(number < len(self.epochs), f"it has no proof of epoch {number}")
        return self.epochs[number]

    def epoch_of(self, replica: Replica, header: Header) -> Epoch:
        epoch = self.epoch(replica, header.epoch)
        for following in self.epochs[header.epoch + 1 :][:1]:
            was_in_office = header.height <= following.root.height
            require(was_in_office, "its block is signed by a committee that had retired")
        return epoch

    def check_receipts(
        self,
        replica: Replica,
        ids: Sequence[bytes],
        said: pb.Receipt | pb.SubmitStreamResponse.Committed,
    ) -> None:
        proof = decode(layout_of(said.proof), ReceiptsProof.read)
        header = proof.commit.header
        self.epoch_of(replica, header).check_receipts(proof, ids)
        is_same = (header.height, header.digest) == (said.height, said.block)
        require(is_same, "its receipt names another block than its proof")

    def require_witnesses(self) -> None:
        def could_agree() -> bool:
            terms = self.epochs[-1].terms
            weights = sorted((validator.weight for validator in terms.validators), reverse=True)
            return sum(weights[: len(self.replicas.all)]) >= terms.weak_quorum()

        self.survey()
        if not could_agree():
            self.survey(is_urgent=True)
        if not could_agree():
            raise Setup(
                "nothing was sent, since an outcome needs validators with a third of the weight "
                "to agree; give the client the endpoints of more of them"
            )

    def agree(self, poll: Poll[Reply, T]) -> T:
        """What validators with a third of the weight have signed, one of whom is honest."""
        deadline = time.monotonic() + self.replicas.timeout
        settled: Future[None] = Future()

        def keep_asking(replica: Replica) -> Future[Word[T]]:
            return in_background(lambda: self._word_of(replica, poll, deadline, settled))

        signers: dict[bytes, set[bytes]] = defaultdict(set)
        failure: Error = TimedOut(
            "validators with a third of the weight did not answer alike in time"
        )
        try:
            for asked in as_completed([keep_asking(it) for it in self.replicas.honest()]):
                if error := asked.exception():
                    failure = error if isinstance(error, Pruned) else failure
                    continue
                word = asked.result()
                keys = signers[word.statement]
                keys.add(word.signer)
                terms = self.epochs[-1].terms
                if sum(v.weight for v in terms.validators if v.key in keys) >= terms.weak_quorum():
                    return word.answer
        finally:
            # Or a replica that is cut off would hold a thread and a call of every poll.
            settled.set_result(None)
        raise failure

    def _word_of(
        self, replica: Replica, poll: Poll[Reply, T], deadline: float, settled: Future[None]
    ) -> Word[T]:
        while not settled.done() and (left := deadline - time.monotonic()) > 0:
            try:
                said = replica.call(poll.method, poll.request, poll.reply, left, until=settled)
                answer, statement = poll.read(said)
                epoch = self.epoch(replica, said.epoch)
                require(epoch.end is None, "it answers for the chain as it was before a recovery")
                message = epoch.signed_bytes(poll.kind, statement)
                require(is_signed(said.key, message, said.signature), "its signature is wrong")
                return Word(answer, statement, said.key)
            except InvalidProof as why:
                self.replicas.mark_as_liar(replica, why)
                raise
            except Failure as failure:
                if isinstance(failure.denial, Pruned):
                    raise failure.denial from None
            wait([settled], PAUSE)
        raise TimeoutError
