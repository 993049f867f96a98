"""Following the committee from genesis, and checking answers against it."""

import threading
import time
from collections.abc import Sequence
from concurrent.futures import Future, as_completed, wait
from contextlib import suppress

from suprabft._encoding import decode
from suprabft._epoch import Epoch, epoch_in_office
from suprabft._errors import InvalidProof, require
from suprabft._failover import Replicas
from suprabft._genesis import Genesis
from suprabft._replica import Failure, Replica
from suprabft._result_proof import ResultProof
from suprabft._threads import in_background
from suprabft._values import CommitProof, EpochProof, Header, ReceiptsProof
from suprabft.v1 import chain_pb2 as pb

# A survey waits this long for all replicas, and up to the longer time for most of them.
SURVEY, LONG_SURVEY = 0.25, 1.5
SURVEY_INTERVAL = 60.0
SURVEYS_IN_A_TIMEOUT = 6


def encoding_of(proof: pb.Proof) -> bytes:
    return proof.moonshot or proof.pactus


class Trust:
    def __init__(self, genesis: Genesis, replicas: Replicas) -> None:
        self.epochs = list(genesis._epochs)
        self.replicas = replicas
        self._learning = threading.Lock()
        self._surveying = threading.Lock()
        self._next_survey = 0.0

    def learn_from(self, replica: Replica, deadline: float) -> None:
        epoch = self.epochs[-1]
        request = pb.GetEpochProofsRequest(**{"from": epoch.number})
        for proof in replica.stream("GetEpochProofs", request, pb.Proof, deadline):
            epoch = epoch.check_end(decode(encoding_of(proof), EpochProof.read))
            with self._learning:
                if epoch.number == len(self.epochs):
                    self.epochs.append(epoch)

    def _ask_for_epochs(self, replica: Replica) -> Future[None]:
        def ask() -> None:
            try:
                with suppress(Failure):
                    self.learn_from(replica, time.monotonic() + self.replicas.timeout)
            except InvalidProof as why:
                self.replicas.mark_as_liar(replica, why)

        return in_background(ask)

    def survey(self) -> None:
        """Asks all now and then, so that one alone cannot hide that a committee has retired."""
        with self._surveying:
            began = time.monotonic()
            if began < self._next_survey:
                return
            longest = self.replicas.timeout / SURVEYS_IN_A_TIMEOUT
            answers = [self._ask_for_epochs(replica) for replica in self.replicas.all]
            with suppress(TimeoutError):
                for count, _ in enumerate(as_completed(answers, min(LONG_SURVEY, longest)), 1):
                    if 2 * count > len(answers):
                        break
            wait(answers, max(0.0, began + min(SURVEY, longest) - time.monotonic()))
            self._next_survey = time.monotonic() + SURVEY_INTERVAL

    def epoch(self, replica: Replica, number: int, deadline: float) -> Epoch:
        self.survey()
        if number >= len(self.epochs):
            self.learn_from(replica, deadline)
        require(number < len(self.epochs), f"it has no proof of epoch {number}")
        return self.epochs[number]

    def epoch_of(self, replica: Replica, header: Header, deadline: float) -> Epoch:
        self.epoch(replica, header.epoch, deadline)
        return epoch_in_office(self.epochs, header)

    def check_commit(self, replica: Replica, said: pb.Proof, deadline: float) -> Header:
        """Returns the header of the block that has committed."""
        proof = decode(encoding_of(said), CommitProof.read)
        self.epoch_of(replica, proof.header, deadline).check_commit(proof)
        return proof.header

    def check_result(
        self, replica: Replica, block: Header, encoding: bytes, deadline: float
    ) -> ResultProof | None:
        """`block` is known to have committed. `None` if it is of version 1."""
        if not block.has_result:
            return None
        proof = decode(encoding, ResultProof.read)
        self.epoch(replica, proof.certified.epoch, deadline).check_result(proof, block)
        return proof

    def check_receipts(
        self,
        replica: Replica,
        claims: Sequence[tuple[bytes, int]],
        said: pb.Receipt | pb.SubmitStreamResponse.Committed,
        deadline: float,
    ) -> ResultProof | None:
        """Checks that the block has delivered each id of `claims` at its index.

        For a block of version 1 it can only check that the block has them, and returns `None`.
        """
        proof = decode(encoding_of(said.proof), ReceiptsProof.read)
        header = proof.commit.header
        self.epoch_of(replica, header, deadline).check_receipts(proof, [id_ for id_, _ in claims])
        is_same = (header.height, header.digest) == (said.height, said.block)
        require(is_same, "its receipt names another block than its proof")
        result = self.check_result(replica, header, said.result, deadline)
        if result is not None:
            is_same = result.indexes(proof) == [index for _, index in claims]
            require(is_same, "its receipt has another index than its proof")
        return result
