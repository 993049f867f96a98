"""Certified results in the Python package, from one replica that tells the truth."""

import itertools
import json
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path

import pytest
import suprabft
from cluster import BINARY, LIMIT, Cluster
from liar import liar_before
from suprabft import Client, Receipt, _requests
from suprabft._request_keys import keys_of
from suprabft._runs import delivery_runs, find_index
from suprabft.kv import Condition, Operation
from suprabft.v1 import chain_pb2 as pb

ALONE = pytest.mark.parametrize("flags", ["--nodes 1"])
# Its blocks are of version 1.
FIXTURE = Path("tests/fixtures/format-2-kv2")


def put(key: str, value: bytes | str) -> bytes:
    return _requests.transaction([], [Operation.put(key, value)], [])


def receipts_of(client: Client, transactions: list[bytes]) -> list[Receipt]:
    receipts = [it for it in client.submit_stream(transactions) if isinstance(it, Receipt)]
    assert len(receipts) == len(transactions)
    return receipts


def test_one_endpoint_proves_an_outcome_in_the_call_that_submits(cluster: Cluster) -> None:
    with liar_before(cluster.node("endpoint")) as proxy:
        with Client(proxy.endpoint, cluster.genesis(), timeout=LIMIT) as client:
            outcome = client.execute(put("k", "v"))
            assert outcome.verified and _requests.read_answer(outcome).ok
            probe_and_survey = {"GetTransactionProof", "GetEpochProofs"}
            assert set(proxy.passed_on) - probe_and_survey == {"Submit"}
            assert client.status().certified_height >= _requests.read_answer(outcome).height


@ALONE
def test_a_repeat_is_marked_and_equals_the_first_receipt(cluster: Cluster) -> None:
    with cluster.client() as client:
        first, again = client.submit("x"), client.submit("x")
        assert (first.repeat, again.repeat) == (False, True)
        assert first == again and hash(first) == hash(again)
        old, new, twice = receipts_of(client, [b"x", b"y", b"y"])
        assert old.repeat and {new.repeat, twice.repeat} == {False, True}
        assert (old, new) == (first, twice)


@ALONE
def test_outcomes_and_changes_that_fill_several_replies_come_whole(cluster: Cluster) -> None:
    values = {f"{number:03}": bytes([number]) * 60_000 for number in range(100)}
    with cluster.client() as client:
        last = max(it.height for it in receipts_of(client, [put(*it) for it in values.items()]))
        pages = list(itertools.islice(client.kv.watch(start=1), last))
        assert [page.through for page in pages] == list(range(1, last + 1))
        assert {it.key.decode(): it.value for page in pages for it in page.changes} == values

        gets = [_requests.transaction([], [Operation.get(key)], []) for key in values]
        found = []
        for outcome in client.outcomes(receipts_of(client, gets)[::-1]):
            assert isinstance(outcome, suprabft.Outcome) and outcome.verified
            found.append(_requests.found_value(_requests.read_answer(outcome)))
        assert found[::-1] == list(values.values())
        with pytest.raises(suprabft.NotFound):
            client.outcome(Receipt(bytes(32), 1, 0, bytes(32)))


@ALONE
def test_a_saved_proof_shows_what_the_transaction_did(cluster: Cluster) -> None:
    with cluster.client() as client:
        for ok in (True, False):
            data = _requests.transaction([Condition.absent("k")], [Operation.put("k", "v")], [])
            receipt, outcome = client.submit(data), client.execute(data)
            proven = suprabft.verify(cluster.text("proof", receipt.id.hex()), cluster.genesis())
            assert (proven.ok, proven.failed, proven.index) == (ok, False, receipt.index)
            assert (proven.transaction, proven.outcome) == (data, outcome)
            assert proven.time == client.block(receipt.height).time


@ALONE
def test_a_filter_by_key_matches_just_the_requests_that_the_store_takes(cluster: Cluster) -> None:
    """A faulty validator can put the others into a block, and a replica's filter skips them."""
    gets = [Operation.get("k")] * 128
    swap = _requests.SWAP + _requests.field("k") + b"\0" + _requests.field("v")
    valid = [
        put("k", bytes(64 << 10)),
        _requests.command(swap),
        _requests.transaction([], gets, []),
        _requests.transaction([Condition.value("k", "v")], [], []),
        _requests.transaction([], [Operation.renew("other", 1)], [Operation.list("k", "k1")]),
    ]
    invalid = [
        put("k", bytes(1 + (64 << 10))),
        put("k" * 1025, "v"),
        put("k", "v") + b"\0",
        put("k", "v")[:-1],
        _requests.command(b"\4" + _requests.field("k")),
        _requests.command(swap)[:-1] + b"\1" + bytes(8),
        _requests.transaction([Condition.present("k")], gets, []),
        _requests.transaction([Condition.present("")], gets[:1], []),
        _requests.transaction([], [Operation.renew("k", 4e8)], []),
    ]
    with cluster.client() as client:
        assert all(isinstance(it, suprabft.Refused) for it in client.submit_stream(invalid))
        last = max(it.height for it in receipts_of(client, [*valid, put("other", "v")]))
    assert not any(map(keys_of, invalid))
    assert keys_of(_requests.LEGACY_PREFIX + bytes(16) + swap) == [b"k"]
    for genesis in (cluster.genesis(), None):
        with Client(cluster.node("endpoint"), genesis, timeout=LIMIT) as client:
            blocks = itertools.islice(client.subscribe(key_prefix="k"), last)
            matches = [it.data for block in blocks for it in block.transactions]
            assert sorted(matches) == sorted(valid)


def test_runs_give_each_delivery_its_index_and_a_repeat_none() -> None:
    counts = [3, 1, 2]
    places = [(batch, at) for batch, count in enumerate(counts) for at in range(count)]
    for is_skipped in itertools.product([False, True], repeat=len(places)):
        runs = delivery_runs(counts, {at for at, it in enumerate(is_skipped) if it})
        indexes = itertools.count()
        expected = [None if it else next(indexes) for it in is_skipped]
        assert [find_index(runs, *place) for place in places] == expected


@pytest.fixture
def old_replica(tmp_path: Path) -> Iterator[str]:
    """The endpoint of an observer that has the fixture's data."""
    cluster = Cluster(tmp_path)
    cluster.run("cluster", "up", "--detach", "--base-port", "0", "--nodes", "1")
    endpoint, home = cluster.node("endpoint"), tmp_path / "node-0"
    cluster.run("cluster", "down")
    shutil.rmtree(home / "data")
    shutil.copytree(FIXTURE / "data", home / "data")
    shutil.copy(FIXTURE / "genesis.toml", home)
    with subprocess.Popen(
        [BINARY, "run", "--home", str(home), "--set", "observer=true"]
    ) as replica:
        try:
            yield endpoint
        finally:
            replica.kill()


def test_nothing_from_a_block_of_version_1_is_verified(old_replica: str) -> None:
    genesis = suprabft.Genesis.read(FIXTURE / "genesis.toml")
    recorded = json.loads((FIXTURE / "receipt.json").read_text())
    with Client(old_replica, genesis, timeout=LIMIT) as client:
        blocks = list(itertools.islice(client.subscribe(), recorded["height"]))
        pages = list(itertools.islice(client.kv.watch("colour", 1), recorded["height"]))
        receipt = client.transaction(bytes.fromhex(recorded["id"]))
        assert isinstance(receipt, Receipt) and receipt.block.hex() == recorded["block"]
        assert blocks[-1].transactions[receipt.index].data == b"hello"
        assert [it.value for page in pages for it in page.changes] == [b"blue"]
        outcome = client.outcome(receipt)
    verified = [it.verified for it in blocks if it.transactions] + [it.verified for it in pages]
    assert not any([*verified, receipt.verified, outcome.verified])


def test_a_block_of_version_1_cannot_hide_a_transaction_as_a_repeat(old_replica: str) -> None:
    genesis = suprabft.Genesis.read(FIXTURE / "genesis.toml")
    with liar_before(old_replica) as liar, Client(liar.endpoint, genesis, timeout=LIMIT) as client:
        client.block(1)
        part = pb.BlockPart.FromString(liar.passed_on["GetBlock"][0])
        part.repeats.add(position=0, id=part.transactions.pop().id)
        liar.forge("GetBlock", [part])
        with pytest.raises(suprabft.Lied, match="no repeat"):
            client.block(1)
