"""What the client returns. Ids and digests are 32 bytes."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Receipt:
    id: bytes
    height: int
    index: int
    """Among the transactions that the block delivered, from 0."""
    block: bytes
    verified: bool = False
    """Its proof has been checked against the genesis file. Otherwise it is one replica's word."""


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
    earliest_height: int
    problem: str | None
    warnings: tuple[str, ...]
    verified: bool = False
