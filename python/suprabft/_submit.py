"""Submitting one transaction."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from suprabft._encoding import sha256
from suprabft._errors import Failed, Refused, Setup, TimedOut, require
from suprabft._failover import Replicas
from suprabft._receipts import accept, accept_outcome
from suprabft._replica import Replica
from suprabft._results import Outcome, Receipt
from suprabft._submission import Submission
from suprabft._trust import Trust
from suprabft.v1 import chain_pb2 as pb

T = TypeVar("T")
MAX_TRANSACTION_BYTES = 1 << 20
NO_RECEIPT = "it sent no receipt"


def check_size(data: bytes) -> None:
    if not 0 < len(data) <= MAX_TRANSACTION_BYTES:
        raise Refused(f"a transaction has 1 to {MAX_TRANSACTION_BYTES} bytes, not {len(data)}")


def submit(
    replicas: Replicas, trust: Trust | None, data: bytes, earlier: Submission | None = None
) -> Receipt:
    def read(replica: Replica, said: pb.SubmitResponse, deadline: float) -> Receipt:
        require(said.HasField("receipt"), NO_RECEIPT)
        return accept(trust, replica, sha256(data), said.receipt, deadline)

    return send(replicas, pb.SubmitRequest(data=data, prove=trust is not None), read, earlier)


def submit_no_wait(replicas: Replicas, trust: Trust | None, data: bytes) -> None:
    def read(replica: Replica, said: pb.SubmitResponse, deadline: float) -> None:
        if said.HasField("receipt"):
            accept(trust, replica, sha256(data), said.receipt, deadline)

    send(replicas, pb.SubmitRequest(data=data, no_wait=True, prove=trust is not None), read)


def execute(trust: Trust, data: bytes) -> Outcome | Failed:
    def read(replica: Replica, said: pb.SubmitResponse, deadline: float) -> Outcome | Failed:
        require(said.HasField("receipt"), NO_RECEIPT)
        return accept_outcome(trust, replica, sha256(data), said.receipt, deadline)

    return send(trust.replicas, pb.SubmitRequest(data=data, prove=True, outcome=True), read)


def send(
    replicas: Replicas,
    request: pb.SubmitRequest,
    read: Callable[[Replica, pb.SubmitResponse, float], T],
    earlier: Submission | None = None,
) -> T:
    """`read` checks a replica's answer, by the deadline that it is given."""
    check_size(request.data)
    submission = replace(earlier) if earlier else Submission()

    def attempt(replica: Replica, deadline: float) -> T:
        def call(sending: pb.Sending) -> pb.SubmitResponse:
            request.sending.CopyFrom(sending)
            return replica.call("Submit", request, pb.SubmitResponse, deadline)

        return read(replica, submission.attempt(replica, call), deadline)

    try:
        return replicas.try_each(attempt, submission)
    except (TimedOut, Setup) as error:
        if isinstance(error, Setup) and not submission.may_be_taken():
            raise
        unknown = TimedOut(str(error))
        unknown.id = sha256(request.data)
        raise unknown from None
