"""Asking what the application made of transactions that have committed."""

from collections.abc import Sequence
from functools import partial
from itertools import groupby, takewhile

from suprabft._errors import Failed, NotFound, require
from suprabft._receipts import accept_outcome, outcome_of
from suprabft._replica import Failure, Replica
from suprabft._result_proof import NO_OUTCOME
from suprabft._results import Outcome, Receipt
from suprabft._trust import Trust
from suprabft.v1 import chain_pb2 as pb

INDEXES_PER_CALL = 16_384


def outcomes(trust: Trust, receipts: Sequence[Receipt]) -> list[Outcome | Failed]:
    found: list[Outcome | Failed] = []
    while some := receipts[len(found) : len(found) + INDEXES_PER_CALL]:
        if verified := list(takewhile(lambda receipt: receipt.verified, some)):
            found += trust.replicas.try_each(partial(prove, trust, verified))
        else:
            found.append(trust.replicas.try_each(partial(look_up, trust, some[0].id)))
    return found


def look_up(trust: Trust, id_: bytes, replica: Replica, deadline: float) -> Outcome | Failed:
    """By its id, for a receipt whose index cannot be relied on."""
    request = pb.GetTransactionRequest(id=id_, prove=True, outcome=True)
    said = replica.call("GetTransaction", request, pb.GetTransactionResponse, deadline)
    if not said.HasField("receipt"):
        reason = f"{id_.hex()} is not known to have committed"
        raise Failure(reason, NotFound(reason))
    return accept_outcome(trust, replica, id_, said.receipt, deadline)


def prove(
    trust: Trust, receipts: Sequence[Receipt], replica: Replica, deadline: float
) -> list[Outcome | Failed]:
    """The outcomes of as many of the first `receipts` as fit in one reply, and of at least one."""
    groups = [list(group) for _, group in groupby(receipts, lambda receipt: receipt.block)]
    request = pb.GetOutcomeProofsRequest()
    for group in groups:
        request.blocks.add(height=group[0].height, indexes=[it.index for it in group])
    said = replica.call("GetOutcomeProofs", request, pb.GetOutcomeProofsResponse, deadline)

    found: list[Outcome | Failed] = []
    for group, proved in zip(groups, said.blocks, strict=False):
        block = trust.check_commit(replica, proved.commit, deadline)
        require(block.digest == group[0].block, "it proved another block")
        result = trust.check_result(replica, block, proved.result, deadline)
        for receipt in group:
            run = None if result is None else result.outcome(receipt.index)
            if run is None:
                require(bool(found), NO_OUTCOME)
                return found
            found.append(outcome_of(run, verified=True))
    require(bool(found), NO_OUTCOME)
    return found
