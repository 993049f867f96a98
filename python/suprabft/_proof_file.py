"""The proofs that `suprabft proof` writes, and that need no network."""

import json
from dataclasses import dataclass, replace

from suprabft._encoding import Reader, decode, sha256
from suprabft._epoch import WRONG_EPOCH, Epoch, epoch_in_office
from suprabft._errors import InvalidProof, require
from suprabft._file_limits import check_json
from suprabft._genesis import Genesis
from suprabft._requests import conditions_held
from suprabft._result_proof import NO_OUTCOME, ResultProof
from suprabft._values import CommitProof, EpochProof, Header, ReceiptsProof

TRANSACTION, COMMIT, EPOCH, OUTCOME = range(4)


@dataclass(frozen=True)
class Proven:
    """This block has committed, with this transaction in it.

    The fields from `index` on are `None` unless the proof has an outcome. The proof of a
    transaction has one, unless its block is of version 1.
    """

    id: bytes | None
    height: int
    epoch: int
    block: bytes
    time: int
    """The block's, in microseconds since 1970."""
    index: int | None = None
    """Among the transactions that the block delivered."""
    ok: bool | None = None
    """The transaction succeeded, and if it is a request to the store, its conditions held."""
    transaction: bytes | None = None
    outcome: bytes | None = None
    """The application's answer, or its reason if it has `failed` the transaction."""
    failed: bool | None = None


def verify(proof: str | bytes, genesis: Genesis) -> Proven:
    """Checks the text of a proof file, or raises `InvalidProof`."""
    try:
        check_json(proof)
    except ValueError as why:
        raise InvalidProof(f"it is no proof file: {why}") from None
    try:
        file = json.loads(proof)
        encoding = bytes.fromhex(file[genesis.protocol])
        stated = (file["id"] and bytes.fromhex(file["id"]), file["height"])
    except (ValueError, TypeError, KeyError, RecursionError):
        raise InvalidProof(f"it is no proof file of {genesis.protocol}") from None
    proven = decode(encoding, lambda reader: check(reader, list(genesis._epochs)))
    require(stated == (proven.id, proven.height), "its id or height is not the one proved")
    return proven


def committed(id_: bytes | None, block: Header) -> Proven:
    return Proven(id_, block.height, block.epoch, block.digest, block.time)


def check(reader: Reader, epochs: list[Epoch]) -> Proven:
    for step in reader.each(EpochProof.read):
        require(step.commit.header.epoch < len(epochs), WRONG_EPOCH)
        following = epochs[step.commit.header.epoch].check_end(step)
        if following.number == len(epochs):
            epochs.append(following)

    claim = reader.tag(OUTCOME + 1)
    if claim == OUTCOME:
        return check_outcome(reader, epochs)
    if claim == TRANSACTION:
        id_, receipts = reader.digest(), ReceiptsProof.read(reader)
        block = receipts.commit.header
        epoch_in_office(epochs, block).check_receipts(receipts, [id_])
        # It would pass off a repeat, or a transaction that failed, as committed.
        require(not block.has_result, NO_OUTCOME)
        return committed(id_, block)
    if claim == COMMIT:
        commit = CommitProof.read(reader)
        epoch_in_office(epochs, commit.header).check_commit(commit)
        return committed(None, commit.header)
    end = EpochProof.read(reader)
    epoch_in_office(epochs, end.commit.header).check_end(end)
    return committed(None, end.commit.header)


def check_outcome(reader: Reader, epochs: list[Epoch]) -> Proven:
    data, receipts, result = reader.string(), ReceiptsProof.read(reader), ResultProof.read(reader)
    id_, block = sha256(data), receipts.commit.header
    epoch_in_office(epochs, block).check_receipts(receipts, [id_])
    require(result.certified.epoch < len(epochs), WRONG_EPOCH)
    epochs[result.certified.epoch].check_result(result, block)
    [index] = result.indexes(receipts)
    run = result.outcome(index)
    if run is None:
        raise InvalidProof(NO_OUTCOME)
    ok = not run.failed and conditions_held(data, run.data)
    proven = committed(id_, block)
    return replace(
        proven, index=index, ok=ok, transaction=data, outcome=run.data, failed=run.failed
    )
