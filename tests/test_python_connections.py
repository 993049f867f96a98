"""How the Python package connects, and what it says when it cannot or gets no answer."""

import math
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import grpc
import pytest
import suprabft
from cluster import LIMIT, Cluster
from impostor import METHODS, off_loopback, serve, stopped
from relay import Relay
from suprabft.v1 import chain_pb2 as pb

ALONE = pytest.mark.parametrize("flags", ["--nodes 1"])
GENESIS = "tests/fixtures/format-2/genesis.toml"


def accepts(method: str, request: bytes, context: grpc.ServicerContext) -> list[bytes]:
    return [pb.SubmitResponse().SerializeToString()]


def assert_nothing_is_sent(endpoint: str) -> None:
    with suprabft.Client(endpoint, timeout=1) as client:
        with pytest.raises(suprabft.Unreachable, match="nothing was sent.*client port"):
            client.submit("x")
        with pytest.raises(suprabft.Unreachable, match="nothing was sent.*client port"):
            next(client.submit_stream(["x"]))


def test_it_connects_when_the_handshake_is_slow() -> None:
    with serve(accepts) as replica, Relay(replica, delay=1.4) as slow:
        with suprabft.Client(slow.endpoint, timeout=LIMIT / 3) as client:
            assert len(client.submit_no_wait("x")) == 32


@ALONE
def test_it_replaces_a_connection_that_was_silently_dropped(cluster: Cluster) -> None:
    with Relay(cluster.node("endpoint")) as relay:
        with suprabft.Client(relay.endpoint, timeout=LIMIT / 2) as client:
            first = client.submit("before")
            relay.drop_silently()
            assert client.submit("after").height > first.height


@pytest.mark.parametrize("timeout", [1e12, math.inf])
def test_a_very_long_timeout_does_not_pass_at_once(timeout: float) -> None:
    answers = []
    with serve(accepts) as replica, suprabft.Client(replica, timeout=timeout) as client:
        call = threading.Thread(target=lambda: answers.append(client.submit_no_wait("x")))
        call.start()
        call.join(LIMIT / 3)
    assert answers


@pytest.mark.parametrize("endpoint", ["127.0.0.1:71OO", "127.0.0.1:99999", "[::1", "a:b@127.0.0.1"])
def test_a_malformed_endpoint_is_a_setup_error(endpoint: str) -> None:
    with pytest.raises(suprabft.Setup, match="is not like"):
        suprabft.Client(endpoint)


@pytest.mark.parametrize("contents", [b"", b"not a certificate"])
def test_a_ca_without_a_certificate_is_a_setup_error(contents: bytes, tmp_path: Path) -> None:
    (tmp_path / "ca.pem").write_bytes(contents)
    with pytest.raises(suprabft.Setup, match="not a file of PEM certificates"):
        suprabft.Client("https://127.0.0.1:1", ca=tmp_path / "ca.pem")


@ALONE
def test_the_explorers_port_has_been_sent_nothing(cluster: Cluster) -> None:
    assert_nothing_is_sent(cluster.node("http"))


def test_a_web_server_or_another_grpc_service_has_taken_nothing() -> None:
    with serve(accepts, methods=[]) as other_service:
        assert_nothing_is_sent(other_service)
    with ThreadingHTTPServer(("127.0.0.1", 0), BaseHTTPRequestHandler) as web:
        threading.Thread(target=web.serve_forever, daemon=True).start()
        assert_nothing_is_sent(f"127.0.0.1:{web.server_address[1]}")
        web.shutdown()


def test_the_wording_of_an_error_does_not_decide_its_kind() -> None:
    def plays_dead(method: str, request: bytes, context: grpc.ServicerContext) -> list[bytes]:
        context.abort(grpc.StatusCode.UNAVAILABLE, "failed to connect to all addresses")

    with serve(plays_dead) as replica, suprabft.Client(replica, timeout=2) as client:
        with pytest.raises(suprabft.TimedOut):
            client.block()


@ALONE
def test_a_read_from_a_cluster_that_has_stopped_is_unreachable(cluster: Cluster) -> None:
    with cluster.client(timeout=3) as client:
        client.status()
        cluster.run("cluster", "kill", "0")
        with pytest.raises(suprabft.Unreachable):
            client.status()


def test_a_timeout_gives_the_problem_of_the_replicas() -> None:
    problem = "execution is 900 blocks behind"

    def is_behind(method: str, request: bytes, context: grpc.ServicerContext) -> list[bytes]:
        if method != "GetStatus":
            context.abort(grpc.StatusCode.UNAVAILABLE, "try again")
        return [pb.GetStatusResponse(problem=problem).SerializeToString()]

    receipt = suprabft.Receipt(bytes(32), 1, 0, bytes(32))
    with serve(is_behind, [*METHODS, "GetStatus"]) as behind, stopped() as down:
        with suprabft.Client([behind, down], suprabft.Genesis.read(GENESIS), timeout=2) as client:
            for call in (lambda: client.submit("x"), client.block, lambda: client.outcome(receipt)):
                with pytest.raises(suprabft.TimedOut, match=f"{behind}: {problem}"):
                    call()


@ALONE
def test_receipts_and_blocks_say_whether_they_are_verified(cluster: Cluster) -> None:
    for genesis in (cluster.genesis(), None):
        with suprabft.Client(cluster.node("endpoint"), genesis, timeout=LIMIT) as client:
            receipt = client.submit("x")
            answers = [receipt, client.transaction(receipt.id), next(client.submit_stream(["y"]))]
            for answer in [*answers, client.block(), next(client.subscribe())]:
                assert isinstance(answer, suprabft.Receipt | suprabft.Block)
                assert answer.verified is (genesis is not None)
            assert client.status().verified is False


@ALONE
def test_off_loopback_an_unverified_call_is_refused_unless_asked_for(cluster: Cluster) -> None:
    local = cluster.node("endpoint")
    remote = off_loopback(local)
    with suprabft.Client([local, remote], timeout=LIMIT) as client:
        for call in (
            lambda: client.submit("never"),
            lambda: client.submit_no_wait("never"),
            lambda: client.submit_stream(["never"]),
            lambda: client.transaction(bytes(32)),
            client.block,
            client.subscribe,
        ):
            with pytest.raises(suprabft.Setup, match=f"{remote}.*unverified=True"):
                call()
        assert (client.status().chain_id, client.kv.get_local("k")) == ("local", None)
    with suprabft.Client(remote, unverified=True, timeout=LIMIT) as client:
        assert not client.submit("x").verified
    with suprabft.Client(remote, cluster.genesis(), unverified=True, timeout=LIMIT) as client:
        assert client.submit("x").verified
