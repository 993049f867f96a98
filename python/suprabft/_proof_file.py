"""The proofs that `suprabft proof` writes, and that need no network."""

import json
from dataclasses import dataclass

from suprabft._encoding import Reader, decode
from suprabft._epoch import WRONG_EPOCH, Epoch
from suprabft._errors import InvalidProof, require
from suprabft._file_limits import check_json
from suprabft._genesis import Genesis
from suprabft._values import CommitProof, EpochProof, Header, ReceiptsProof

TRANSACTION, COMMIT, EPOCH = range(3)


@dataclass(frozen=True)
class Proven:
    """This block has committed, with this transaction in it."""

    id: bytes | None
    height: int
    epoch: int
    block: bytes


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
    id_, header = decode(encoding, lambda reader: check(reader, list(genesis._epochs)))
    require(stated == (id_, header.height), "its id or height is not the one proved")
    return Proven(id_, header.height, header.epoch, header.digest)


def check(reader: Reader, epochs: list[Epoch]) -> tuple[bytes | None, Header]:
    def epoch_of(commit: CommitProof) -> Epoch:
        require(commit.header.epoch < len(epochs), WRONG_EPOCH)
        return epochs[commit.header.epoch]

    for step in reader.each(EpochProof.read):
        following = epoch_of(step.commit).check_end(step)
        if following.number == len(epochs):
            epochs.append(following)

    claim = reader.tag(EPOCH + 1)
    if claim == TRANSACTION:
        id_, receipts = reader.digest(), ReceiptsProof.read(reader)
        epoch_of(receipts.commit).check_receipts(receipts, [id_])
        return id_, receipts.commit.header
    if claim == COMMIT:
        commit = CommitProof.read(reader)
        epoch_of(commit).check_commit(commit)
        return None, commit.header
    end = EpochProof.read(reader)
    epoch_of(end.commit).check_end(end)
    return None, end.commit.header
