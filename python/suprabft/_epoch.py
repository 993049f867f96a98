"""One committee's time in office, and the checks of what it has signed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import pairwise

from nacl.exceptions import CryptoError
from nacl.signing import VerifyKey

from suprabft._encoding import tagged, u64
from suprabft._errors import require
from suprabft._merkle import WRONG_PATH
from suprabft._result_proof import ResultProof
from suprabft._values import (
    Certificate,
    CommitProof,
    EpochProof,
    Header,
    Mark,
    ReceiptsProof,
    Signatures,
    Terms,
    Votes,
    payload_digest,
)
from suprabft._window import Windows

PRECOMMIT, BACK, KEEP = b"\1", b"\2", b"\3"
WRONG_EPOCH = "it is of another epoch"
BROKEN_RUN = "its headers do not follow one another"
GIVEN_UP = "its block was given up in a recovery"


@lru_cache(maxsize=1024)
def is_signed(key: bytes, message: bytes, signature: bytes) -> bool:
    """libsodium is as strict as the replicas: it refuses points of small order."""
    try:
        VerifyKey(key).verify(message, signature)
    except CryptoError:
        return False
    return True


@dataclass(frozen=True)
class Epoch:
    genesis: bytes
    """The digest that its signatures cover."""
    is_pactus: bool
    number: int
    terms: Terms
    root: Header
    """Block 0, or the last block of the epoch before."""
    past_windows: Windows = field(default_factory=Windows)
    end: int | None = None
    """The height of its last block, if it lies before a recovery."""
    named: Mapping[int, bytes] = field(default_factory=dict)
    """The blocks that are in the chain because the genesis file says so, by height."""

    def signed_bytes(self, kind: str, statement: bytes) -> bytes:
        return tagged(f"sign/{kind}", self.genesis + u64(self.number) + statement)

    def windows_at(self, block: Header) -> Windows:
        window = self.terms.replay_window_ms
        return self.past_windows.at(self.number, self.root.time, window, block.time)

    def successor(self, last: Header, terms: Terms) -> "Epoch":
        windows = self.windows_at(last)
        return replace(
            self, number=self.number + 1, terms=terms, root=last, past_windows=windows, end=None
        )

    def _vote(self, certificate: Certificate) -> bytes:
        header, votes = certificate.header, certificate.votes
        if not certificate.is_of_pactus():
            return self.signed_bytes("prepare", bytes([votes]) + header.digest)
        act = BACK if votes == Votes.BACKS else PRECOMMIT
        if certificate.step is not None:
            act = KEEP + u64(certificate.step)
        ballot = u64(header.height) + u64(header.round) + act + header.digest
        return self.signed_bytes("ballot", ballot)

    def _check_signatures(self, message: bytes, signatures: Signatures, needed: int) -> None:
        validators = self.terms.validators
        indices = [index for index, _ in signatures]
        is_sound = all(a < b for a, b in pairwise([*indices, len(validators)]))
        require(is_sound, "a signer is unknown or repeated")
        weight = sum(validators[index].weight for index in indices)
        require(weight >= needed, f"its signers have weight {weight}, and {needed} is needed")
        for index, signature in signatures:
            is_good = is_signed(validators[index].key, message, signature)
            require(is_good, "a signature is wrong, or is for another chain")

    def check_certificate(self, certificate: Certificate) -> None:
        require(certificate.is_of_pactus() == self.is_pactus, "it is of another protocol")
        require(certificate.epoch == certificate.header.epoch == self.number, WRONG_EPOCH)
        needed = {
            Votes.UNANIMOUS: self.terms.total_weight(),
            Votes.PRECOMMITS: self.terms.weak_quorum(),
        }.get(certificate.votes, self.terms.quorum())
        self._check_signatures(self._vote(certificate), certificate.signatures, needed)

    def check_result(self, proof: ResultProof, block: Header) -> None:
        """`block` must be known to have committed. It may be of an earlier epoch."""
        proof.check_contents(block)
        require(proof.certified.epoch == self.number, WRONG_EPOCH)
        message = self.signed_bytes("result", proof.certified.digest)
        self._check_signatures(message, proof.signatures, self.terms.quorum())

    def check_commit(self, proof: CommitProof) -> None:
        header, certificate = proof.header, proof.certificate
        run = [header, *proof.descendants]
        require(all(each.epoch == self.number for each in run), WRONG_EPOCH)
        require(header.mark != Mark.AFTER_LAST, "its block is never delivered")
        if self.end is not None:
            require(header.height <= self.end, GIVEN_UP)
            require(self.named.get(header.height, header.digest) == header.digest, GIVEN_UP)
        require(all(child.is_child_of(parent) for parent, child in pairwise(run)), BROKEN_RUN)
        top = run[-1]
        votes = Votes.UNANIMOUS if self.is_pactus else Votes.NORMAL
        unsigned = Certificate(top.epoch, votes, None, top, [])
        if self.named.get(top.height) == top.digest and certificate == unsigned:
            return
        require(certificate.commits(top), "its certificate does not commit its block")
        self.check_certificate(certificate)

    def check_end(self, proof: EpochProof) -> "Epoch":
        """Returns the next."""
        self.check_commit(proof.commit)
        is_marked = proof.commit.header.change == proof.change_digest()
        require(is_marked and proof.epoch == self.number + 1, "its block lacks the closing mark")
        return self.successor(proof.commit.header, proof.terms)

    def check_receipts(self, proof: ReceiptsProof, ids: Sequence[bytes]) -> None:
        """The ids are in the order of the block."""
        self.check_commit(proof.commit)
        header = proof.commit.header
        windows = self.windows_at(header)
        covered = 0
        for batch, in_batch, in_block in proof.inclusions:
            require(windows.admit(batch), "its batch had expired")
            leaves = ids[covered : covered + len(in_batch.positions)]
            require(
                (in_batch.width, in_batch.root(leaves)) == (batch.count, batch.root), WRONG_PATH
            )
            payload = payload_digest(in_block.width, in_block.root([batch.digest]))
            require(payload == header.payload, WRONG_PATH)
            covered += len(leaves)
        require(covered == len(ids), WRONG_PATH)


def epoch_in_office(epochs: Sequence[Epoch], block: Header) -> Epoch:
    """The block's epoch, unless the block is past the known end of that."""
    require(block.epoch < len(epochs), WRONG_EPOCH)
    if block.epoch + 1 < len(epochs):
        was_in_office = block.height <= epochs[block.epoch + 1].root.height
        require(was_in_office, "its block is signed by a committee that had retired")
    return epochs[block.epoch]
