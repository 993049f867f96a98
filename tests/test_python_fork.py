"""A client of the Python package in a forked child."""

import os
import subprocess
import sys

from cluster import LIMIT, Cluster

PRELUDE = """
import os, signal, sys, suprabft
client = suprabft.Client(sys.argv[2:], suprabft.Genesis.read(sys.argv[1]), timeout=20)

def put_in_a_child():
    if (child := os.fork()) == 0:
        signal.alarm(30)
        try:
            client.kv.put("writer", "child")
            print("written", flush=True)
        except suprabft.Setup as error:
            print(error, flush=True)
        os._exit(0)
    assert os.waitpid(child, 0)[1] == 0, "the child has hung or crashed"
"""


def output_of(cluster: Cluster, program: str) -> str:
    args = [str(cluster.folder / "genesis.toml"), *cluster.endpoints()]
    env = {name: it for name, it in os.environ.items() if name != "GRPC_ENABLE_FORK_SUPPORT"}
    command = [sys.executable, "-c", PRELUDE + program, *args]
    return subprocess.check_output(command, env=env, text=True, timeout=2 * LIMIT)


def test_a_child_forked_just_after_a_call_neither_hangs_nor_crashes(cluster: Cluster) -> None:
    program = """
for _ in range(50):
    client.kv.put("writer", "parent")
    put_in_a_child()
"""
    assert "written" in output_of(cluster, program)


def test_a_child_forked_during_a_subscription_is_refused(cluster: Cluster) -> None:
    program = """
client.submit("first")
blocks = client.subscribe()
next(blocks)
put_in_a_child()
client.submit("second")
print("the parent goes on at", next(blocks).height)
"""
    said = output_of(cluster, program)
    assert "forked during a call" in said and "the parent goes on at 2" in said
