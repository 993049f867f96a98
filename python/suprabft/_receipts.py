"""Accepting one receipt, and the outcome that comes with it."""

from suprabft._errors import Failed, InvalidProof, printable, require
from suprabft._replica import Replica
from suprabft._result_proof import NO_OUTCOME
from suprabft._results import Outcome, Receipt
from suprabft._runs import OutcomeRun
from suprabft._trust import Trust
from suprabft.v1 import chain_pb2 as pb


def outcome_of(said: pb.Outcome | OutcomeRun, verified: bool) -> Outcome | Failed:
    outcome: Outcome | Failed = Outcome(said.data)
    if said.failed:
        outcome = Failed(printable(said.data.decode(errors="replace")))
    outcome.verified = verified
    return outcome


def accept(
    trust: Trust | None, replica: Replica, id_: bytes, said: pb.Receipt, deadline: float
) -> Receipt:
    result = None
    if trust is not None:
        result = trust.check_receipts(replica, [(id_, said.index)], said, deadline)
    return Receipt(id_, said.height, said.index, said.block, result is not None, said.repeat)


def accept_outcome(
    trust: Trust, replica: Replica, id_: bytes, said: pb.Receipt, deadline: float
) -> Outcome | Failed:
    result = trust.check_receipts(replica, [(id_, said.index)], said, deadline)
    if result is None:
        require(said.HasField("outcome"), NO_OUTCOME)
        return outcome_of(said.outcome, verified=False)
    run = result.outcome(said.index)
    if run is None:
        raise InvalidProof(NO_OUTCOME)
    return outcome_of(run, verified=True)
