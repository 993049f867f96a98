"""Submitting many transactions: several chunks at a time, each with its own failover."""

import queue
import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

from suprabft._errors import Pruned, Refused, Setup, TimedOut, Unreachable, require
from suprabft._failover import Replicas, Submission
from suprabft._layout import as_bytes, sha256
from suprabft._replica import Failure, Replica
from suprabft._results import Receipt
from suprabft._submit import check_size, submit
from suprabft._trust import Trust, in_background
from suprabft.v1 import chain_pb2 as pb

T = TypeVar("T")
Answer = Receipt | Refused | Pruned
CHUNK_TRANSACTIONS = 2048
CHUNK_BYTES = 1 << 20
CHUNKS_IN_FLIGHT = 4
# How often a thread that waits looks whether its stream has been given up.
POLL = 0.2


class Chunk:
    def __init__(self, replicas: Replicas, trust: Trust | None, transactions: list[bytes]) -> None:
        self._replicas = replicas
        self._trust = trust
        self._transactions = transactions
        self._answers: dict[int, Answer] = {}
        self._submission = Submission()
        self._earlier = Submission()
        """What the attempts before the last may have done."""

    def submit(self) -> list[Answer]:
        for place, data in enumerate(self._transactions):
            try:
                check_size(data)
            except Refused as refusal:
                self._answers[place] = refusal
        if len(self._answers) < len(self._transactions):
            self._replicas.try_each(self._attempt, self._submission)
        return [self._answer(place) for place in range(len(self._transactions))]

    def may_be_taken(self) -> bool:
        return self._submission.first_sent is not None

    def _answer(self, place: int) -> Answer:
        """One replica cannot refuse what the others would take, so then all are asked."""
        if place in self._answers:
            return self._answers[place]
        try:
            data = self._transactions[place]
            receipt = submit(self._replicas, self._trust, data, True, self._earlier)
        except (Refused, Pruned) as refusal:
            return refusal
        assert receipt is not None
        return receipt

    def _attempt(self, replica: Replica, seconds: float) -> None:
        self._earlier = replace(self._submission)
        places = [at for at in range(len(self._transactions)) if at not in self._answers]

        def send(sending: pb.Sending) -> None:
            unanswered = dict(enumerate(places))
            transactions = [self._transactions[place] for place in places]
            prove = self._trust is not None
            request = pb.SubmitStreamRequest(
                transactions=transactions, prove=prove, sending=sending
            )
            for said in replica.stream("SubmitStream", request, pb.SubmitStreamResponse, seconds):
                self._take(replica, said, unanswered)
            if unanswered:
                raise Failure("the replica ended its stream", may_be_taken=True)

        self._submission.attempt(replica, seconds, send)

    def _take(
        self, replica: Replica, said: pb.SubmitStreamResponse, unanswered: dict[int, int]
    ) -> None:
        is_refusal = said.HasField("refused")
        committed = said.committed
        numbers = [said.refused.number] if is_refusal else committed.numbers
        places = [unanswered.pop(number, -1) for number in numbers]
        require(bool(places) and -1 not in places, "it answers what it was not asked")
        if is_refusal:
            return
        require(len(committed.indexes) == len(places), "its receipts lack their indexes")
        ids = [sha256(self._transactions[place]) for place in places]
        if self._trust is not None:
            self._trust.check_receipts(replica, list(dict.fromkeys(ids)), committed)
        height, block = committed.height, committed.block
        for place, id_, index in zip(places, ids, committed.indexes, strict=True):
            self._answers[place] = Receipt(id_, height, index, block)


class Stream:
    """One thread reads the input, so that a slow source holds back nothing that it has given."""

    def __init__(self, replicas: Replicas, trust: Trust | None) -> None:
        self._replicas = replicas
        self._trust = trust
        self._input: queue.Queue[bytes | None] = queue.Queue(CHUNK_TRANSACTIONS)
        self._chunks: queue.Queue[Future[list[Answer]] | None] = queue.Queue(CHUNKS_IN_FLIGHT - 2)
        self._is_given_up = threading.Event()
        self._latest: list[Chunk] = []

    def answers(self, transactions: Iterable[bytes | str]) -> Iterator[Answer]:
        reading = in_background(lambda: self._read(transactions))
        in_background(self._send)
        try:
            while (chunk := self._chunks.get()) is not None:
                yield from chunk.result()
            reading.result()
        except (Unreachable, Refused, Setup) as error:
            if not any(chunk.may_be_taken() for chunk in self._latest):
                raise
            raise TimedOut(f"what is unanswered may still take effect: {error}") from None
        finally:
            self._is_given_up.set()

    def _read(self, transactions: Iterable[bytes | str]) -> None:
        try:
            for data in transactions:
                if not self._put(self._input, as_bytes(data)):
                    return
        finally:
            self._put(self._input, None)

    def _send(self) -> None:
        has_ended = False
        while not has_ended and not self._is_given_up.is_set():
            transactions, has_ended = self._take_ready()
            if transactions:
                chunk = Chunk(self._replicas, self._trust, transactions)
                self._latest = [*self._latest[-CHUNKS_IN_FLIGHT:], chunk]
                self._put(self._chunks, in_background(chunk.submit))
        self._put(self._chunks, None)

    def _take_ready(self) -> tuple[list[bytes], bool]:
        """With whether the input has ended."""
        transactions: list[bytes] = []
        size = 0
        while len(transactions) < CHUNK_TRANSACTIONS and size < CHUNK_BYTES:
            try:
                data = self._input.get(block=not transactions, timeout=POLL)
            except queue.Empty:
                break
            if data is None:
                return transactions, True
            transactions.append(data)
            size += len(data)
        return transactions, False

    def _put(self, into: queue.Queue[T], item: T) -> bool:
        while not self._is_given_up.is_set():
            with suppress(queue.Full):
                into.put(item, timeout=POLL)
                return True
        return False
