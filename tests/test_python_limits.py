"""What a large or hostile file, answer or input can cost a user of the Python package."""

import itertools
import json
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

import grpc
import pytest
import suprabft
from cluster import LIMIT, Cluster
from impostor import METHODS, serve
from suprabft.v1 import chain_pb2 as pb

FIXTURE = Path("tests/fixtures/format-2")
GENESIS = (FIXTURE / "genesis.toml").read_text()
MIB = 1 << 20
WITH_LITTLE_MEMORY = """
import resource, sys, suprabft
resource.setrlimit(resource.RLIMIT_DATA, (768 << 20, 768 << 20))
try:
    {call}
except suprabft.Error as error:
    print(type(error).__name__, error)
"""


def error_of(call: str, *args: object) -> str:
    """Runs `call` in a process of its own, which fails if it takes much memory or time."""
    command = [sys.executable, "-c", WITH_LITTLE_MEMORY.format(call=call), *map(str, args)]
    return subprocess.check_output(command, text=True, timeout=LIMIT)


GENESIS_FILES: dict[str, Callable[[], str]] = {
    "nested arrays": lambda: "a = " + "[" * 100_000,
    "nested tables": lambda: "a = " + "{a = " * 50_000,
    "a dotted key": lambda: "a." * 100_000 + "a = 1",
    "a quoted dotted key": lambda: '\'a\' . "\\"".' * 30_000 + "a = 1",
    "many tables": lambda: "".join(f"[t{number}]\n" for number in range(3_000_000)),
    "a long number": lambda: "a = " + "1" * 30 * MIB,
    "a long name": lambda: GENESIS.replace('name = "', 'name = "' + "x" * 400_000),
    "a long duration": lambda: (
        f'chain_id = "a"\nprotocol = "pactus"\nvalidators = []\n'
        f'parameters.replay_window = "{"1" * 400_000}"'
    ),
}


@pytest.mark.parametrize("kind", GENESIS_FILES)
def test_a_hostile_genesis_file_gets_a_short_error(kind: str, tmp_path: Path) -> None:
    (tmp_path / "genesis.toml").write_text(GENESIS_FILES[kind]())
    said = error_of("suprabft.Genesis.read(sys.argv[1])", tmp_path / "genesis.toml")
    assert said.startswith("Setup the genesis file") and len(said) < 2000


@pytest.mark.parametrize(
    "call", ["suprabft.Genesis.read(sys.argv[1])", "suprabft.Client('127.0.0.1:1', ca=sys.argv[1])"]
)
def test_a_huge_file_is_not_read_to_its_end(call: str, tmp_path: Path) -> None:
    with open(tmp_path / "huge", "wb") as file:
        file.truncate(4096 * MIB)
    assert error_of(call, tmp_path / "huge").startswith("Setup")


def test_the_largest_committee_is_within_the_limits() -> None:
    names = [f"{number:03}." + "a." * 30 for number in range(256)]
    entries = [f'{{ name = "{it}", key = "{at:064x}", weight = 1 }}' for at, it in enumerate(names)]
    text = f'chain_id = "a"\nprotocol = "pactus"\nvalidators = [{", ".join(entries)}]'
    assert suprabft.Genesis(text).chain_id == "a"


def with_long_committee() -> str:
    count = 700_000
    layout = f"{1:08x}{1:016x}{count:08x}" + "00" * 44 * count
    return json.dumps({"id": None, "height": 1, "moonshot": layout})


PROOF_FILES: dict[str, tuple[Callable[[], str], str]] = {
    "many values": (lambda: "[" + "[]," * 20 * MIB + "[]]", "too many values"),
    "huge": (lambda: " " * 65 * MIB, "larger than 64 MiB"),
    "a long committee": (with_long_committee, "list that is too long"),
}


@pytest.mark.parametrize("kind", PROOF_FILES)
def test_a_hostile_proof_file_is_refused_before_it_is_decoded(kind: str, tmp_path: Path) -> None:
    text, reason = PROOF_FILES[kind]
    (tmp_path / "proof").write_text(text())
    call = "suprabft.verify(open(sys.argv[1]).read(), suprabft.Genesis.read(sys.argv[2]))"
    said = error_of(call, tmp_path / "proof", FIXTURE / "genesis.toml")
    assert said.startswith("InvalidProof") and reason in said


ENDLESS_PARTS: dict[str, Callable[[], pb.BlockPart]] = {
    "data": lambda: pb.BlockPart(transactions=[pb.Transaction(data=bytes(MIB))]),
    "ids": lambda: pb.BlockPart(repeats=[pb.Repeat(id=bytes(MIB))]),
    "batches": lambda: pb.BlockPart(batches=[b""] * MIB),
}


@pytest.mark.parametrize("kind", ENDLESS_PARTS)
def test_an_endless_block_is_cut_off(kind: str) -> None:
    part = ENDLESS_PARTS[kind]().SerializeToString()
    with serve(lambda *call: itertools.repeat(part)) as liar:
        said = error_of(f"suprabft.Client(sys.argv[1], timeout={LIMIT}).block()", liar)
    assert said.startswith("Lied") and "past every limit" in said


def test_with_the_genesis_file_a_block_is_held_to_its_chains_limit() -> None:
    genesis = suprabft.Genesis(GENESIS)
    root = genesis._epochs[0].root
    first = pb.BlockPart(header=pb.BlockHeader(digest=root.digest, parent=root.parent))
    empty_transactions = pb.BlockPart(transactions=[pb.Transaction()] * 100_000).SerializeToString()

    def answers(method: str, request: bytes, context: grpc.ServicerContext) -> Iterator[bytes]:
        if method == "GetBlock":
            yield first.SerializeToString()
            yield from itertools.repeat(empty_transactions)

    call = f"suprabft.Client(sys.argv[1], suprabft.Genesis.read(sys.argv[2]), timeout={LIMIT})"
    with serve(answers) as liar:
        said = error_of(f"{call}.block()", liar, FIXTURE / "genesis.toml")
    assert said.startswith("Lied") and "past every limit" in said


def hang(context: grpc.ServicerContext) -> None:
    ended = threading.Event()
    if context.add_callback(ended.set):
        ended.wait(LIMIT)


def test_a_stream_reads_little_ahead_of_a_replica_that_takes_nothing() -> None:
    taken = []

    def transactions() -> Iterator[bytes]:
        data = bytes(MIB)
        for number in range(1000):
            taken.append(number)
            yield data

    def never(method: str, request: bytes, context: grpc.ServicerContext) -> list[bytes]:
        hang(context)
        return []

    with serve(never) as replica, suprabft.Client(replica, timeout=2) as client:
        with pytest.raises(suprabft.TimedOut):
            next(client.submit_stream(transactions()))
    assert len(taken) < 16


@pytest.mark.parametrize("flags", ["--nodes 1"])
def test_a_replica_that_withholds_an_epoch_proof_does_not_use_up_the_call(cluster: Cluster) -> None:
    # A receipts proof of a later epoch: a header, no descendants, a certificate and no batches.
    header = b"\0\1" + (9).to_bytes(8) + bytes(91)
    proof = pb.Proof(moonshot=header + bytes(4) + bytes(9) + header + bytes(8))

    def stalls(method: str, request: bytes, context: grpc.ServicerContext) -> list[bytes]:
        if method == "Submit":
            return [pb.SubmitResponse(receipt=pb.Receipt(proof=proof)).SerializeToString()]
        hang(context)
        return []

    with serve(stalls) as liar:
        endpoints = [liar, cluster.node("endpoint")]
        with suprabft.Client(endpoints, cluster.genesis(), timeout=LIMIT / 3) as client:
            assert client.submit("x").height > 0


@pytest.mark.parametrize("flags", ["--nodes 1"])
@pytest.mark.parametrize("stalls", [True, False])
def test_a_subscription_outlasts_a_replica_that_stalls_or_cancels(
    cluster: Cluster, stalls: bool
) -> None:
    def answers(method: str, request: bytes, context: grpc.ServicerContext) -> Iterator[bytes]:
        if stalls:
            yield pb.BlockPart().SerializeToString()
            hang(context)
        context.abort(grpc.StatusCode.CANCELLED, "no")

    cluster.run("submit", "x")
    with serve(answers, [*METHODS, "Subscribe"]) as liar:
        with suprabft.Client([liar, cluster.node("endpoint")], timeout=3) as client:
            assert next(client.subscribe()).height == 1
        call = "next(suprabft.Client(sys.argv[1], timeout=2).subscribe())"
        assert error_of(call, liar).startswith("TimedOut")
