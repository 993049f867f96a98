"""Submitting one transaction."""

from dataclasses import replace

from suprabft._encoding import sha256
from suprabft._errors import Refused, Setup, TimedOut, require
from suprabft._failover import Replicas
from suprabft._replica import Replica
from suprabft._results import Receipt
from suprabft._submission import Submission
from suprabft._trust import Trust
from suprabft.v1 import chain_pb2 as pb

MAX_TRANSACTION_BYTES = 1 << 20


def check_size(data: bytes) -> None:
    if not 0 < len(data) <= MAX_TRANSACTION_BYTES:
        raise Refused(f"a transaction has 1 to {MAX_TRANSACTION_BYTES} bytes, not {len(data)}")


def accept(
    trust: Trust | None, replica: Replica, id_: bytes, said: pb.Receipt, deadline: float
) -> Receipt:
    if trust is not None:
        trust.check_receipts(replica, [id_], said, deadline)
    return Receipt(id_, said.height, said.index, said.block, verified=trust is not None)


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

    def attempt(replica: Replica, deadline: float) -> Receipt | None:
        def send(sending: pb.Sending) -> pb.SubmitResponse:
            prove = trust is not None
            request = pb.SubmitRequest(data=data, no_wait=not wait, prove=prove, sending=sending)
            return replica.call("Submit", request, pb.SubmitResponse, deadline)

        said = submission.attempt(replica, send)
        if said.HasField("receipt"):
            return accept(trust, replica, id_, said.receipt, deadline)
        require(not wait, "it sent no receipt")
        return None

    try:
        return replicas.try_each(attempt, submission)
    except (TimedOut, Setup) as error:
        if isinstance(error, Setup) and not submission.may_be_taken():
            raise
        unknown = TimedOut(str(error))
        unknown.id = id_
        raise unknown from None
