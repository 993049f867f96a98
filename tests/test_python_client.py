"""The Python package against real clusters."""

import itertools
import json
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest
import suprabft
from cluster import LIMIT, Cluster
from impostor import stopped
from suprabft import Receipt
from suprabft.kv import Condition, Operation

BOTH_ENGINES = pytest.mark.parametrize("protocol", ["moonshot", "pactus"])


@BOTH_ENGINES
@pytest.mark.parametrize("flags", ["--replay-window 1h30m"])
def test_it_verifies_across_epochs_and_recoveries(cluster: Cluster) -> None:
    old = cluster.genesis()
    with cluster.client() as client:
        receipts = [client.submit("first")]
        cluster.run("cluster", "add", "--weight", "2")
        receipts.append(client.submit("second"))
    for number in range(2):
        cluster.run("cluster", "recover")
        with cluster.client() as client:
            receipts.append(client.submit(f"after {number}"))
    cluster.run("cluster", "remove", "1")

    with cluster.client() as client:
        receipts.append(client.submit("last"))
        assert [client.transaction(receipt.id) for receipt in receipts] == receipts
        blocks = list(itertools.islice(client.subscribe(0), receipts[-1].height + 1))
        assert [blocks[receipt.height].epoch for receipt in receipts] == [0, 1, 2, 3, 4]
        assert all(it.verified for it in client.outcomes(receipts))
        assert all(
            it.verified for it in itertools.islice(client.kv.watch(start=1), blocks[-1].height)
        )
        client.kv.put("k", "v")
    for receipt in receipts:
        proof = cluster.text("proof", receipt.id.hex())
        proven = suprabft.verify(proof, cluster.genesis())
        assert (proven.block, proven.index, proven.ok) == (receipt.block, receipt.index, True)
    for subject in (["--block", "1"], ["--epoch", "3"]):
        assert suprabft.verify(cluster.text("proof", *subject), cluster.genesis()).id is None
    with pytest.raises(suprabft.InvalidProof):
        suprabft.verify(proof, old)
    with suprabft.Client(cluster.endpoints(), old) as stale, pytest.raises(suprabft.Restarted):
        stale.submit("never")


@BOTH_ENGINES
def test_a_stream_and_a_subscription_outlast_their_replica(cluster: Cluster) -> None:
    transactions = [f"line {number}".encode() for number in range(12_000)]
    with cluster.client() as client:
        blocks = client.subscribe()
        next(answers := client.submit_stream([b"opens", *transactions, b"", b"opens"]))
        delivered = [it.data for it in next(blocks).transactions]
        cluster.run("cluster", "kill", "0")
        *receipts, empty, again = answers
        assert isinstance(empty, suprabft.Refused) and again == client.submit("opens")
        last = client.submit("last").height
        chain = {1: client.block(1)}
        while last not in chain:
            block = next(blocks)
            chain[block.height] = block
            delivered += [it.data for it in block.transactions]
    assert sorted(delivered) == sorted([b"opens", *transactions, b"last"])
    for data, receipt in zip(transactions, receipts, strict=True):
        assert isinstance(receipt, Receipt)
        assert chain[receipt.height].transactions[receipt.index].data == data


@pytest.mark.parametrize("flags", ["", "--replay-window 1h"])
def test_a_block_with_a_repeat_is_verified(cluster: Cluster) -> None:
    cluster.run("cluster", "partition", "0")
    cluster.run("submit", "twice", "--node", "0", "--no-wait")
    first = cluster.run("submit", "twice", "--node", "1")["height"]
    cluster.run("cluster", "heal")
    last = cluster.run("submit", "after", "--node", "0")["height"]
    with cluster.client() as client:
        blocks = itertools.islice(client.subscribe(first), last - first + 1)
        assert [it.data for block in blocks for it in block.transactions] == [b"twice", b"after"]


@pytest.mark.parametrize("flags", ["--set idle_interval=200ms"])
def test_it_uses_the_store(cluster: Cluster) -> None:
    with cluster.client() as client:
        kv = client.kv
        watch = kv.watch("a/")
        kv.put("a/1", b"\xff")
        assert (kv.get("a/1"), kv.get("none")) == (b"\xff", None)
        assert not kv.compare_and_swap("a/1", None, "x") and kv.compare_and_swap("a/2", None, "y")
        entry = kv.entry("a/1")
        assert entry is not None
        when = [Condition.revision("a/1", entry.revision), Condition.absent("a/3")]
        when += [Condition.present("a/2"), Condition.value("a/2", "y")]
        then = [Operation.delete("a/1"), Operation.put("b", "z", 60), Operation.renew("a/2", 60)]
        moved = kv.transact(when, then, [Operation.list("b")])
        assert moved.ok and moved.results[0].entries == [entry]
        assert kv.transact(when, then, [Operation.list("b")]).results[0].entries[0].value == b"z"
        assert [it.key for it in kv.list(page_size=1)] == [b"a/2", b"b"]
        kv.put("a/4", "brief", ttl=0.1)

        changes = itertools.islice((it for page in watch for it in page.changes), 5)
        assert [(it.key, it.value, it.has_expired) for it in changes] == [
            (b"a/1", b"\xff", False),
            (b"a/2", b"y", False),
            (b"a/1", None, False),
            (b"a/4", b"brief", False),
            (b"a/4", None, True),
        ]
        blocks = itertools.islice(client.subscribe(key_prefix="b"), moved.height)
        assert [block.height for block in blocks if block.transactions] == [moved.height]
        assert (kv.delete("b"), kv.get_local("a/2")) == (b"z", b"y")
        with pytest.raises(suprabft.Refused, match="a key has 1 to"):
            kv.put("", "v")


def test_a_watch_misses_nothing_through_faults(cluster: Cluster) -> None:
    with cluster.client() as client:
        watch = client.kv.watch()
        client.kv.put("first", "v")
        changes = (it.key for page in watch for it in page.changes)
        assert next(changes) == b"first"
        for fault, repair in [("partition 0", "heal"), ("kill 1", "start 1")]:
            cluster.run("cluster", *fault.split())
            keys = [f"{fault}/{number}".encode() for number in range(20)]
            for key in keys:
                client.kv.put(key, "v")
            assert list(itertools.islice(changes, len(keys))) == keys
            cluster.run("cluster", *repair.split())


def test_each_error_says_whether_anything_may_have_been_taken(cluster: Cluster) -> None:
    with stopped() as nowhere, suprabft.Client(nowhere, timeout=0.5) as client:
        with pytest.raises(suprabft.Unreachable):
            client.submit("x")
    with suprabft.Client(cluster.endpoints()) as trusting:
        with pytest.raises(suprabft.Setup, match="needs the genesis file"):
            trusting.kv.put("k", "v")

    with cluster.client() as patient, cluster.client(timeout=2) as client:
        with pytest.raises(suprabft.NotFound):
            patient.block(999_999)
        assert patient.transaction(bytes(32)) == "unknown"
        cluster.run("cluster", "partition", "0,1/2,3")
        with pytest.raises(suprabft.TimedOut) as unknown:
            client.submit("later")
        assert unknown.value.id is not None and patient.transaction(unknown.value.id) == "pending"
        cluster.run("cluster", "heal")
        assert patient.submit("later").id == unknown.value.id


@pytest.mark.parametrize("flags", ["--nodes 1 --replay-window 1m"])
def test_a_client_whose_clock_is_wrong_learns_the_replicas(
    cluster: Cluster, monkeypatch: pytest.MonkeyPatch
) -> None:
    true_time = time.time_ns
    monkeypatch.setattr(time, "time_ns", lambda: true_time() - 3600 * 10**9)
    with cluster.client() as client:
        assert client.submit("hello").height > 0
    with cluster.client() as client:
        assert isinstance(next(client.submit_stream(["streamed"])), Receipt)


def test_the_manuals_program_runs(
    cluster: Cluster, tmp_path_factory: pytest.TempPathFactory
) -> None:
    folder = tmp_path_factory.mktemp("manual")
    (folder / ".suprabft").mkdir()
    shutil.copy(cluster.folder / "genesis.toml", folder / ".suprabft")
    program = Path("docs/python.md").read_text().split("```python\n")[1].split("```")[0]
    program = re.sub(r'\["http://127.*?\]', json.dumps(cluster.endpoints()), program)
    said = subprocess.check_output([sys.executable, "-c", program], cwd=folder, timeout=LIMIT)
    assert b"b'blue'" in said and b"order 2" in said
