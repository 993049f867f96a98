"""Submits a transaction and verifies its proof, with only what docs/proofs.md says.

pip install grpcio grpcio-tools cryptography
python examples/verify.py 127.0.0.1:7100 .suprabft/genesis.toml hello
"""

import hashlib
import sys
import tomllib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import grpc
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

T = TypeVar("T")
LAST, AFTER_LAST = 1, 2
HAS_WINDOW = 1 << 63
NO_WINDOWS = "this example does not know the rules of a replay window"
PARAMETERS = {
    "max_transaction_bytes": 1 << 20,
    "max_block_bytes": 16 << 20,
    "max_clock_drift_ms": 10_000,
}


def require(holds: bool, otherwise: str) -> None:
    if not holds:
        raise ValueError(f"the proof is not valid: {otherwise}")


def sha256(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


def tagged(tag: str, layout: bytes) -> bytes:
    return f"suprabft/{tag}\0".encode() + layout


def text(value: str) -> bytes:
    return len(value).to_bytes(4) + value.encode()


class Reader:
    def __init__(self, data: bytes) -> None:
        self.data, self.at = data, 0

    def take(self, length: int) -> bytes:
        self.at += length
        require(self.at <= len(self.data), "it ends too early")
        return self.data[self.at - length : self.at]

    def number(self, length: int) -> int:
        return int.from_bytes(self.take(length))

    def each(self, item: Callable[[], T]) -> list[T]:
        return [item() for _ in range(self.number(4))]


class Header:
    def __init__(self, r: Reader) -> None:
        start = r.at
        require(r.number(2) == 1, "unknown version")
        self.epoch, self.round, self.height = r.number(8), r.number(8), r.number(8)
        self.parent, self.proposer, self.time = r.take(32), r.number(2), r.number(8)
        self.payload, self.mark = r.take(32), r.number(1)
        self.change = r.take(32) if self.mark == LAST else None
        self.digest = sha256(tagged("header", r.data[start : r.at]))


@dataclass
class Epoch:
    genesis: bytes
    number: int
    seats: list[tuple[bytes, int]]  # key and weight


def first_epoch(path: Path) -> Epoch:
    file = tomllib.loads(path.read_text())
    require(file["protocol"] == "moonshot", "this example knows only the protocol moonshot")
    require("replay_window" not in file.get("parameters", {}), NO_WINDOWS)
    validators = sorted(file["validators"], key=lambda v: v["name"])
    layout = text(file["protocol"]) + text(file["chain_id"]) + len(validators).to_bytes(4)
    for v in validators:
        layout += text(v["name"]) + bytes.fromhex(v["key"]) + v["weight"].to_bytes(8)
    for name, default in PARAMETERS.items():
        layout += file.get("parameters", {}).get(name, default).to_bytes(8)
    seats = [(bytes.fromhex(v["key"]), v["weight"]) for v in validators]
    return Epoch(sha256(tagged("genesis", layout)), 0, seats)


def read_commit(r: Reader, epoch: Epoch) -> Header:
    """Checks a commit proof, and returns the header of the block that it proves."""
    run = [Header(r), *r.each(lambda: Header(r))]
    qc_epoch, kind, child = r.number(8), r.take(1), Header(r)
    votes = r.each(lambda: (r.number(2), r.take(64)))

    require(all(h.epoch == qc_epoch == epoch.number for h in [*run, child]), "wrong epoch")
    require(run[0].mark != AFTER_LAST, "its block is never delivered")
    require(
        all(b.parent == a.digest for a, b in zip(run, [*run[1:], child], strict=True)), "broken run"
    )
    require(child.round == run[-1].round + 1, "the child is not of the very next round")
    seats = [seat for seat, _ in votes]
    require(seats == sorted(set(seats)) and all(s < len(epoch.seats) for s in seats), "bad signers")
    require(
        3 * sum(epoch.seats[s][1] for s in seats) > 2 * sum(w for _, w in epoch.seats), "no quorum"
    )
    signed = tagged("sign/prepare", epoch.genesis + epoch.number.to_bytes(8) + kind + child.digest)
    for seat, signature in votes:
        Ed25519PublicKey.from_public_bytes(epoch.seats[seat][0]).verify(signature, signed)
    return run[0]


def next_epoch(proof: bytes, epoch: Epoch) -> Epoch:
    r = Reader(proof)
    number = r.number(8)
    validators = r.each(lambda: (r.take(r.number(4)), r.take(32), r.number(8)))
    parameters = [r.number(8) for _ in PARAMETERS]
    require(parameters[-1] < HAS_WINDOW, NO_WINDOWS)
    change = sha256(tagged("epoch-change", proof[: r.at]))
    require(read_commit(r, epoch).change == change, "its block does not carry this change")
    return Epoch(epoch.genesis, number, [(key, weight) for _, key, weight in validators])


def read_path(r: Reader, leaf: bytes) -> tuple[int, bytes]:
    """Follows the path of one leaf, and returns the tree's width and root."""
    width, positions, siblings = (
        r.number(4),
        r.each(lambda: r.number(4)),
        r.each(lambda: r.take(32)),
    )
    require(len(positions) == 1 and positions[0] < width, "bad position")
    node, at, last = sha256(b"\0" + leaf), positions[0], width - 1
    while last > 0:
        if at % 2 == 1:
            node = sha256(b"\1" + siblings.pop(0) + node)
        elif at < last:
            node = sha256(b"\1" + node + siblings.pop(0))
        at, last = at // 2, last // 2
    require(not siblings, "the path is too long")
    return width, node


def verify(proof: bytes, epoch: Epoch, data: bytes) -> int:
    """Returns the height of the block that holds the transaction `data`."""
    r = Reader(proof)
    block = read_commit(r, epoch)
    require(r.number(4) == 1, "it should cover one batch")
    batch = r.take(88)
    count, root = int.from_bytes(batch[48:52]), batch[56:]
    require(read_path(r, sha256(data)) == (count, root), "the transaction is not in the batch")
    batches, root = read_path(r, sha256(tagged("batch", batch)))
    require(
        sha256(tagged("payload", batches.to_bytes(4) + root)) == block.payload,
        "the batch is not in the block",
    )
    return block.height


def main(endpoint: str, genesis: str, transaction: str) -> None:
    sys.path.append(str(Path(__file__).resolve().parent.parent / "proto"))
    messages, services = grpc.protos_and_services("suprabft/v1/chain.proto")
    chain, data = services.ChainStub(grpc.insecure_channel(endpoint)), transaction.encode()

    chain.Submit(messages.SubmitRequest(data=data), timeout=10)
    answer = chain.GetTransactionProof(
        messages.GetTransactionProofRequest(id=sha256(data)), timeout=10
    )
    epoch = first_epoch(Path(genesis))
    for proof in list(chain.GetEpochProofs(messages.GetEpochProofsRequest(), timeout=10))[
        : answer.epoch
    ]:
        epoch = next_epoch(proof.moonshot, epoch)
    height = verify(answer.receipt.proof.moonshot, epoch, data)
    print(f"verified: {sha256(data).hex()} committed at height {height}, in epoch {epoch.number}")


if __name__ == "__main__":
    main(*sys.argv[1:])
