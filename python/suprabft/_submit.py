"""Submitting one transaction."""

from dataclasses import replace

from suprabft._errors import Refused, Setup, TimedOut, Unreachable, require
from suprabft._failover import Replicas, Submission
from suprabft._layout import sha256
from suprabft._replica import Replica
from suprabft._results import Receipt
from suprabft._trust import Trust
from suprabft.v1 import chain_pb2 as pb

MAX_TRANSACTION_BYTES = 1 << 20


def check_size(data: bytes) -> None:
    if not 0 < len(data) <= MAX_TRANSACTION_BYTES:
        raise Refused(f"a transaction has 1 to {MAX_TRANSACTION_BYTES} bytes, not {len(data)}")


def accept(trust: Trust | None, replica: Replica, id_: bytes, said: pb.Receipt) -> Receipt:
    if trust is not None:
        trust.check_receipts(replica, [id_], said)
    return Receipt(id_, said.height, said.index, said.block)


def submit(
    replicas: Replicas,
    trust: Trust | None,
    data: bytes,
    wait: bool,
    earlier: Submission | None = None,
) -> Receipt | None:
    """`None` only without `wait`."""
    check_size(data)
    id_ = sha256(data)
    submission = replace(earlier) if earlier else Submission()

    def attempt(replica: Replica, seconds: float) -> Receipt | None:
        def send(sending: pb.Sending) -> pb.SubmitResponse:
            prove = trust is not None
            request = pb.SubmitRequest(data=data, no_wait=not wait, prove=prove, sending=sending)
            return replica.call("Submit", request, pb.SubmitResponse, seconds)

        said = submission.attempt(replica, seconds, send)
        if said.HasField("receipt"):
            return accept(trust, replica, id_, said.receipt)
        require(not wait, "it sent no receipt")
        return None

    try:
        return replicas.try_each(attempt, submission)
    except (TimedOut, Unreachable, Setup) as error:
        if submission.first_sent is None and not isinstance(error, TimedOut):
            raise
        unknown = TimedOut(str(error))
        unknown.id = id_
        raise unknown from None
