"""What the client returns. Ids and digests are 32 bytes."""

from dataclasses import dataclass, field


@dataclass(frozen=True, slots=True)
class Receipt:
    id: bytes
    height: int
    index: int
    """Among the transactions that the block delivered, from 0."""
    block: bytes
    verified: bool = False
    """A certified result proves all of the above.

    If not, the client has no genesis file, or the block is of version 1.
    """
    repeat: bool = field(default=False, compare=False)
    """An earlier submission of the same bytes was delivered, perhaps an earlier attempt of this
    call. It is the replica's word, and does not count when receipts are compared."""


class Outcome(bytes):
    """The application's answer."""

    verified: bool = False
    """A certified result proves it. If not, its block is of version 1, or it answers a query."""


@dataclass(frozen=True, slots=True)
class Transaction:
    id: bytes
    data: bytes


@dataclass(frozen=True, slots=True)
class Block:
    height: int
    epoch: int
    round: int
    digest: bytes
    parent: bytes
    time: int
    """Microseconds since 1970, by the proposer's clock."""
    transactions: tuple[Transaction, ...]
    verified: bool = False
    """As for a `Receipt`."""


@dataclass(frozen=True, slots=True)
class Status:
    """One replica's word. None of it is proved."""

    chain_id: str
    role: str
    epoch: int
    height: int
    executed_height: int
    certified_height: int
    """The replica shows results up to here."""
    earliest_height: int
    problem: str | None
    warnings: tuple[str, ...]
    verified: bool = False
