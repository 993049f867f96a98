"""The values that proofs are made of. Nothing here is checked against a committee."""

from dataclasses import dataclass
from enum import IntEnum

from suprabft._encoding import Reader, listed, sha256, string, tagged, u32, u64
from suprabft._errors import require
from suprabft._merkle import Path

# Block 0 has the first, and new blocks the last.
BLOCK_VERSIONS = (1, 2)
SIGNATURE_BYTES = 64
# These hold on every chain.
MAX_VALIDATORS = 256
MAX_BLOCK_BATCHES = 1024
MAX_BLOCK_BYTES = 64 << 20
HAS_WINDOW = 1 << 63
HAS_SECOND_KV = 1 << 62
# Each has its validator index.
Signatures = list[tuple[int, bytes]]


class Mark(IntEnum):
    OPEN = 0
    LAST = 1
    AFTER_LAST = 2


class Votes(IntEnum):
    """The first three are Moonshot's, and the others Pactus's."""

    OPTIMISTIC = 0
    NORMAL = 1
    FALLBACK = 2
    UNANIMOUS = 3
    KEEPS = 4
    BACKS = 5
    PRECOMMITS = 6


@dataclass(frozen=True)
class Validator:
    name: bytes
    key: bytes
    weight: int

    @staticmethod
    def read(reader: Reader) -> "Validator":
        return Validator(reader.string(), reader.digest(), reader.u64())


@dataclass(frozen=True)
class Terms:
    """A committee and its parameters."""

    validators: list[Validator]
    max_transaction_bytes: int = 1 << 20
    max_block_bytes: int = 16 << 20
    max_clock_drift_ms: int = 10_000
    kv_version: int = 1
    replay_window_ms: int | None = None

    @staticmethod
    def read(reader: Reader) -> "Terms":
        validators = reader.each(Validator.read, MAX_VALIDATORS)
        transaction_bytes, block_bytes, drift = reader.u64(), reader.u64(), reader.u64()
        window = reader.u64() if drift & HAS_WINDOW else None
        kv_version = 2 if drift & HAS_SECOND_KV else 1
        drift &= ~(HAS_WINDOW | HAS_SECOND_KV)
        return Terms(validators, transaction_bytes, block_bytes, drift, kv_version, window)

    def encoding(self) -> bytes:
        committee = listed(string(v.name) + v.key + u64(v.weight) for v in self.validators)
        sizes = u64(self.max_transaction_bytes) + u64(self.max_block_bytes)
        drift = self.max_clock_drift_ms | (HAS_SECOND_KV if self.kv_version > 1 else 0)
        if self.replay_window_ms is None:
            return committee + sizes + u64(drift)
        return committee + sizes + u64(drift | HAS_WINDOW) + u64(self.replay_window_ms)

    def total_weight(self) -> int:
        return sum(validator.weight for validator in self.validators)

    def quorum(self) -> int:
        return 2 * self.total_weight() // 3 + 1

    def weak_quorum(self) -> int:
        """So much weight has an honest validator in it."""
        return self.total_weight() - self.quorum() + 1


@dataclass(frozen=True)
class Header:
    version: int
    epoch: int
    round: int
    height: int
    parent: bytes
    time: int
    payload: bytes
    mark: Mark
    change: bytes | None
    digest: bytes

    @staticmethod
    def read(reader: Reader) -> "Header":
        start = reader.at
        version = reader.number(2)
        require(version in BLOCK_VERSIONS, "a header is of an unknown version")
        epoch, round_, height, parent = reader.u64(), reader.u64(), reader.u64(), reader.digest()
        _proposer, time, payload = reader.number(2), reader.u64(), reader.digest()
        mark = Mark(reader.tag(len(Mark)))
        change = reader.digest() if mark == Mark.LAST else None
        digest = sha256(tagged("header", reader.since(start)))
        return Header(version, epoch, round_, height, parent, time, payload, mark, change, digest)

    @property
    def has_result(self) -> bool:
        """Whether validators certify what executing the block does."""
        return self.version > BLOCK_VERSIONS[0]

    def is_child_of(self, parent: "Header") -> bool:
        return self.parent == parent.digest and self.height == parent.height + 1


def payload_digest(batches: int, root: bytes) -> bytes:
    return sha256(tagged("payload", u32(batches) + root))


def read_signatures(reader: Reader) -> Signatures:
    return reader.each(lambda r: (r.number(2), r.take(SIGNATURE_BYTES)), MAX_VALIDATORS)


@dataclass(frozen=True)
class Certificate:
    epoch: int
    votes: Votes
    step: int | None
    header: Header
    signatures: Signatures

    @staticmethod
    def read(reader: Reader) -> "Certificate":
        epoch, votes = reader.u64(), Votes(reader.tag(len(Votes)))
        step = reader.u64() if votes == Votes.KEEPS else None
        return Certificate(epoch, votes, step, Header.read(reader), read_signatures(reader))

    def is_of_pactus(self) -> bool:
        return self.votes >= Votes.UNANIMOUS

    def commits(self, top: Header) -> bool:
        if self.is_of_pactus():
            return self.votes in (Votes.UNANIMOUS, Votes.KEEPS) and self.header == top
        child = self.header
        return (child.parent, child.epoch, child.round) == (top.digest, top.epoch, top.round + 1)


@dataclass(frozen=True)
class CommitProof:
    header: Header
    descendants: list[Header]
    certificate: Certificate

    @staticmethod
    def read(reader: Reader) -> "CommitProof":
        return CommitProof(Header.read(reader), reader.each(Header.read), Certificate.read(reader))


@dataclass(frozen=True)
class EpochProof:
    epoch: int
    """The one that it begins."""
    terms: Terms
    commit: CommitProof

    @staticmethod
    def read(reader: Reader) -> "EpochProof":
        return EpochProof(reader.u64(), Terms.read(reader), CommitProof.read(reader))

    def change_digest(self) -> bytes:
        return sha256(tagged("epoch-change", u64(self.epoch) + self.terms.encoding()))


@dataclass(frozen=True)
class BatchHeader:
    epoch: int
    time: int
    count: int
    root: bytes
    digest: bytes

    @staticmethod
    def read(reader: Reader) -> "BatchHeader":
        start = reader.at
        _author, epoch, time = reader.digest(), reader.u64(), reader.u64()
        count, _size, root = reader.u32(), reader.u32(), reader.digest()
        return BatchHeader(epoch, time, count, root, sha256(tagged("batch", reader.since(start))))


@dataclass(frozen=True)
class ReceiptsProof:
    commit: CommitProof
    inclusions: list[tuple[BatchHeader, Path, Path]]
    """With the path in the batch, and that in the block."""

    @staticmethod
    def read(reader: Reader) -> "ReceiptsProof":
        commit = CommitProof.read(reader)
        inclusions = reader.each(
            lambda r: (BatchHeader.read(r), Path.read(r), Path.read(r)), MAX_BLOCK_BATCHES
        )
        return ReceiptsProof(commit, inclusions)
