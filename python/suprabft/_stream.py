"""Submitting many transactions: several chunks at a time, each with its own failover."""

import queue
import threading
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, wait
from contextlib import suppress
from dataclasses import replace

from suprabft._encoding import as_bytes, sha256
from suprabft._errors import Error, Lied, Pruned, Refused, TimedOut, require
from suprabft._failover import Replicas
from suprabft._replica import Failure, Replica
from suprabft._results import Receipt
from suprabft._submission import Submission
from suprabft._submit import check_size, submit
from suprabft._threads import in_background
from suprabft._trust import Trust
from suprabft.v1 import chain_pb2 as pb

Answer = Receipt | Refused | Pruned
CHUNK_TRANSACTIONS = 2048
CHUNK_BYTES = 1 << 20
CHUNKS_IN_FLIGHT = 4
# How often a thread that waits looks whether its stream has been abandoned.
POLL = 0.2


class Chunk:
    def __init__(
        self,
        replicas: Replicas,
        trust: Trust | None,
        transactions: list[bytes],
        abandoned: threading.Event,
    ) -> None:
        self._replicas = replicas
        self._trust = trust
        self._transactions = transactions
        self._answers: dict[int, Answer] = {}
        self._submission = Submission(abandoned=abandoned)
        self._earlier = replace(self._submission)
        """What the attempts before the last may have done."""

    def submit(self) -> list[Answer]:
        for position, data in enumerate(self._transactions):
            try:
                check_size(data)
            except Refused as refusal:
                self._answers[position] = refusal
        if len(self._answers) < len(self._transactions):
            self._replicas.try_each(self._attempt, self._submission)
        return [self._answer(position) for position in range(len(self._transactions))]

    def may_be_taken(self) -> bool:
        return self._submission.may_be_taken()

    def _answer(self, position: int) -> Answer:
        """One replica cannot refuse what the others would take, so then all are asked."""
        if position in self._answers:
            return self._answers[position]
        try:
            data = self._transactions[position]
            return submit(self._replicas, self._trust, data, self._earlier)
        except (Refused, Pruned) as refusal:
            return refusal

    def _attempt(self, replica: Replica, deadline: float) -> None:
        self._earlier = replace(self._submission)
        positions = [at for at in range(len(self._transactions)) if at not in self._answers]

        def send(sending: pb.Sending) -> None:
            unanswered = dict(enumerate(positions))
            transactions = [self._transactions[position] for position in positions]
            prove = self._trust is not None
            request = pb.SubmitStreamRequest(
                transactions=transactions, prove=prove, sending=sending
            )
            answers = replica.stream("SubmitStream", request, pb.SubmitStreamResponse, deadline)
            try:
                for said in answers:
                    self._take(replica, said, unanswered, deadline)
            except Failure as failure:
                # A replica that has begun to answer has read the chunk, however its call ends.
                failure.may_be_taken |= len(unanswered) < len(positions)
                raise
            if unanswered:
                raise Failure("the replica ended its stream", may_be_taken=True)

        self._submission.attempt(replica, send)

    def _take(
        self,
        replica: Replica,
        said: pb.SubmitStreamResponse,
        unanswered: dict[int, int],
        deadline: float,
    ) -> None:
        is_refusal = said.HasField("refused")
        committed = said.committed
        numbers = [said.refused.number] if is_refusal else committed.numbers
        positions = [unanswered.pop(number, -1) for number in numbers]
        require(bool(positions) and -1 not in positions, "it answers what it was not asked")
        if is_refusal:
            return
        require(len(committed.indexes) == len(positions), "its receipts lack their indexes")
        ids = [sha256(self._transactions[position]) for position in positions]
        claims = list(zip(ids, committed.indexes, strict=True))
        verified = False
        if self._trust is not None:
            # A transaction that was sent twice has two numbers, and one place in the proof.
            distinct = list(dict.fromkeys(claims))
            result = self._trust.check_receipts(replica, distinct, committed, deadline)
            verified = result is not None
        height, block, repeats = committed.height, committed.block, set(committed.repeats)
        for number, position, (id_, index) in zip(numbers, positions, claims, strict=True):
            receipt = Receipt(id_, height, index, block, verified, repeat=number in repeats)
            self._answers[position] = receipt


class Input:
    """Holds up to one chunk's worth of transactions that have been read and not yet sent."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._transactions: list[bytes] = []
        self._size = 0
        self._is_closed = False

    def read(self, transactions: Iterable[bytes | str]) -> None:
        try:
            for data in map(as_bytes, transactions):
                with self._changed:
                    self._changed.wait_for(lambda: self._is_closed or not self._is_full())
                    if self._is_closed:
                        return
                    self._transactions.append(data)
                    self._size += len(data)
                    self._changed.notify_all()
        finally:
            self.close()

    def _is_full(self) -> bool:
        return len(self._transactions) >= CHUNK_TRANSACTIONS or self._size >= CHUNK_BYTES

    def take(self) -> list[bytes]:
        """Waits for at least one transaction, and is empty only at the end."""
        with self._changed:
            self._changed.wait_for(lambda: self._is_closed or self._transactions)
            taken, self._transactions, self._size = self._transactions, [], 0
            self._changed.notify_all()
            return taken

    def close(self) -> None:
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()


class Stream:
    """One thread reads the input, so that a slow source holds back nothing that it has given."""

    def __init__(self, replicas: Replicas, trust: Trust | None) -> None:
        self._replicas = replicas
        self._trust = trust
        self._input = Input()
        self._chunks: queue.Queue[Future[list[Answer]] | None] = queue.Queue(CHUNKS_IN_FLIGHT - 2)
        self._abandoned = threading.Event()
        self._latest: list[tuple[Chunk, Future[list[Answer]]]] = []
        self._deliveries: deque[set[Receipt]] = deque(maxlen=CHUNKS_IN_FLIGHT)
        """The receipts that were no repeats, for each of the latest chunks."""

    def answers(self, transactions: Iterable[bytes | str]) -> Iterator[Answer]:
        reading = in_background(lambda: self._input.read(transactions))
        sending = in_background(self._send)
        try:
            while (chunk := self._chunks.get()) is not None:
                yield from self._mark_repeats(chunk.result())
        except (TimedOut, Lied):
            raise
        except Error as error:
            self._abandon()
            sending.result()
            if not self._may_be_taken():
                raise
            # The text of `Unreachable` itself would add that nothing was sent.
            reason = " ".join(map(str, error.args))
            raise TimedOut(f"what is unanswered may still take effect: {reason}") from None
        finally:
            self._abandon()
        reading.result()

    def _mark_repeats(self, answers: list[Answer]) -> list[Answer]:
        """A replica marks no repeat between two calls that wait for the same delivery."""
        deliveries = {it for it in answers if isinstance(it, Receipt) and not it.repeat}
        repeats = {it for earlier in self._deliveries for it in earlier & deliveries}
        self._deliveries.append(deliveries)
        return [
            replace(it, repeat=True) if isinstance(it, Receipt) and it in repeats else it
            for it in answers
        ]

    def _abandon(self) -> None:
        self._abandoned.set()
        self._input.close()

    def _may_be_taken(self) -> bool:
        """Waits for the attempts that are under way, since a replica may yet refuse those."""
        wait([answers for chunk, answers in self._latest if chunk.may_be_taken()])
        return any(chunk.may_be_taken() for chunk, _ in self._latest)

    def _send(self) -> None:
        while (transactions := self._input.take()) and not self._abandoned.is_set():
            chunk = Chunk(self._replicas, self._trust, transactions, self._abandoned)
            answers = in_background(chunk.submit)
            self._latest = [*self._latest[-CHUNKS_IN_FLIGHT:], (chunk, answers)]
            self._put(answers)
        self._put(None)

    def _put(self, answers: Future[list[Answer]] | None) -> None:
        while not self._abandoned.is_set():
            with suppress(queue.Full):
                self._chunks.put(answers, timeout=POLL)
                return
