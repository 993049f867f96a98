"""The ABCI application in `examples/counter.py`, on a real cluster."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
import suprabft
from cluster import Cluster


@pytest.fixture
def flags(tmp_path: Path) -> str:
    return f"--set application=abci://{tmp_path}/{{node}}.sock"


@contextmanager
def counters(cluster: Cluster) -> Iterator[None]:
    with ExitStack() as stack:
        for node in range(len(cluster.endpoints())):
            command = [sys.executable, "examples/counter.py", f"{cluster.folder}/{node}.sock"]
            stack.callback(stack.enter_context(subprocess.Popen(command)).kill)
        yield


def test_it_counts_refuses_fails_and_is_rebuilt_from_the_chain(cluster: Cluster) -> None:
    with cluster.client() as client:
        with counters(cluster):
            assert client.outcome(client.submit("200 " + "x" * 200)) == b"200"
            assert (cluster.folder / "0.sock").stat().st_mode & 0o077 == 0
            with pytest.raises(suprabft.Refused, match="does not begin with a number"):
                client.submit("ten")
            with pytest.raises(suprabft.Failed, match="code 1") as failure:
                client.execute("-201")
            assert failure.value.verified
            failed = client.submit("-201")
            assert isinstance(client.outcomes([failed])[0], suprabft.Failed)
            proven = suprabft.verify(cluster.text("proof", failed.id.hex()), cluster.genesis())
            assert (proven.ok, proven.failed) == (False, True)
        with counters(cluster):
            assert client.outcome(client.submit("-158")) == b"42"
