"""Where the Python package sends a token, and what it says when a replica rejects one."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import grpc
import pytest
import suprabft
from cluster import LIMIT, Cluster
from impostor import off_loopback, serve, stopped

TOKEN, OTHER_TOKEN = "a-token-of-sixteen-letters", "another-token-of-sixteen"
TLS_HANDSHAKE = b"\x16"


@contextmanager
def recorder(tokens: set[object]) -> Iterator[str]:
    """A replica that has no block, and notes the `authorization` of each call."""

    def answers(method: str, request: bytes, context: grpc.ServicerContext) -> list[bytes]:
        tokens.add(
            {key: value for key, value in context.invocation_metadata()}.get("authorization")
        )
        context.abort(grpc.StatusCode.NOT_FOUND, "no such block")

    with serve(answers) as endpoint:
        yield endpoint


def rejects(method: str, request: bytes, context: grpc.ServicerContext) -> list[bytes]:
    context.abort(grpc.StatusCode.UNAUTHENTICATED, "no")


def is_busy(method: str, request: bytes, context: grpc.ServicerContext) -> list[bytes]:
    context.abort(grpc.StatusCode.UNAVAILABLE, "busy")


def require_token(cluster: Cluster, node: int, token: str) -> None:
    (cluster.folder / f"node-{node}" / "tokens").write_text(token)
    cluster.configure(node, 'client_tokens = "tokens"')


@pytest.mark.parametrize(("scheme", "is_tls"), [("", True), ("http://", False)])
def test_a_ca_implies_tls_unless_the_scheme_says_otherwise(
    certificate: Path, scheme: str, is_tls: bool
) -> None:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(LIMIT)
        endpoint = f"{scheme}127.0.0.1:{listener.getsockname()[1]}"
        with suprabft.Client(endpoint, token=TOKEN, ca=certificate, timeout=0.5) as client:
            with pytest.raises(suprabft.Error):
                client.status()
            with listener.accept()[0] as connection:
                connection.settimeout(LIMIT)
                assert (connection.recv(1) == TLS_HANDSHAKE) == is_tls


def test_off_loopback_a_token_goes_in_the_clear_only_if_the_user_says_so() -> None:
    tokens: set[object] = set()
    with recorder(tokens) as local:
        remote = off_loopback(local)
        for token in (TOKEN, {remote: TOKEN}):
            with pytest.raises(suprabft.Setup, match="allow_insecure_token"):
                suprabft.Client(remote, token=token)
        client = suprabft.Client(remote, token=TOKEN, allow_insecure_token=True, unverified=True)
        with client, pytest.raises(suprabft.NotFound):
            client.block()
    assert tokens == {f"Bearer {TOKEN}"}


def test_only_a_loopback_address_or_localhost_counts_as_loopback() -> None:
    """A client connects at its first call, so nothing here is dialled."""
    for host in ("127.0.0.1", "127.8.9.10", "[::1]", "localhost", "LOCALHOST"):
        suprabft.Client(f"{host}:1", token=TOKEN).close()
    for host in ("127.0.0.1.invalid", "localhost.invalid", "localhost@other.invalid", "[::]"):
        with pytest.raises(suprabft.Setup):
            suprabft.Client(f"{host}:1", token=TOKEN)


def test_each_endpoint_gets_only_its_own_token() -> None:
    seen: list[set[object]] = [set(), set(), set()]
    with recorder(seen[0]) as first, recorder(seen[1]) as second, recorder(seen[2]) as third:
        endpoints = [first, second, third]
        with pytest.raises(suprabft.Setup, match=f'token={{"{first}": ..., "{second}"') as error:
            suprabft.Client(endpoints, token=TOKEN)
        assert TOKEN not in str(error.value)
        with pytest.raises(suprabft.Setup, match=f"a token for {third}, but"):
            suprabft.Client([first, second], token={third: TOKEN})
        tokens = {first: TOKEN, second.removeprefix("http://") + "/": OTHER_TOKEN}
        with suprabft.Client(endpoints, token=tokens, timeout=LIMIT) as client:
            with pytest.raises(suprabft.NotFound):
                client.block()
    assert seen == [{f"Bearer {TOKEN}"}, {f"Bearer {OTHER_TOKEN}"}, {None}]


def test_a_rejection_names_its_endpoint_whatever_the_other_replicas_do() -> None:
    with serve(rejects) as strict, serve(is_busy) as busy, stopped() as down:
        with suprabft.Client(strict, token=TOKEN, timeout=LIMIT) as client:
            with pytest.raises(suprabft.Refused, match=f"{strict} rejected the token"):
                client.submit("x")
        with suprabft.Client([down, strict], timeout=LIMIT) as client:
            with pytest.raises(suprabft.Refused, match=f"{strict} needs a token"):
                list(client.submit_stream(f"line {number}" for number in range(20_000)))
        with suprabft.Client([strict, busy], timeout=2) as client:
            with pytest.raises(suprabft.Refused, match=f"{strict} needs a token"):
                client.block()
            # The busy replica may have taken it, so its outcome is unknown.
            with pytest.raises(suprabft.TimedOut, match=f"{strict} needs a token"):
                client.submit("x")


def test_the_store_needs_no_token_for_another_partys_replica(cluster: Cluster) -> None:
    own, other, *_ = cluster.endpoints()
    require_token(cluster, 1, OTHER_TOKEN)
    with suprabft.Client([other, own], cluster.genesis(), timeout=LIMIT) as client:
        client.kv.put("k", "v")
        assert next(it for page in client.kv.watch(start=1) for it in page.changes).value == b"v"
    with suprabft.Client(other, cluster.genesis(), timeout=LIMIT) as client:
        with pytest.raises(suprabft.Refused, match=f"{other} needs a token"):
            client.kv.put("k", "new")
        with pytest.raises(suprabft.Refused, match=f"{other} needs a token"):
            next(client.kv.watch(start=1))
    tokens = {other: OTHER_TOKEN}
    with suprabft.Client(other, cluster.genesis(), token=tokens, timeout=LIMIT) as client:
        assert client.kv.get("k") == b"v"


@pytest.mark.parametrize("variable", ["grpc_proxy", "https_proxy", "http_proxy"])
def test_a_proxy_in_the_environment_gets_nothing(
    variable: str, monkeypatch: pytest.MonkeyPatch
) -> None:
    for name in ("grpc_proxy", "https_proxy", "http_proxy", "no_proxy", "no_grpc_proxy"):
        monkeypatch.delenv(name, raising=False)
    with socket.create_server(("127.0.0.1", 0)) as proxy, recorder(set()) as endpoint:
        monkeypatch.setenv(variable, f"http://127.0.0.1:{proxy.getsockname()[1]}")
        with suprabft.Client(endpoint, token=TOKEN) as client, pytest.raises(suprabft.NotFound):
            client.block()
        proxy.setblocking(False)
        with pytest.raises(BlockingIOError):
            proxy.accept()
