"""A replica behind Debian's nginx: with `deploy/nginx.conf`, and with nginx's own defaults."""

import http.client
import json
import os
import re
import socket
import ssl
import subprocess
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import grpc
import pytest
import suprabft
from cluster import BINARY, LIMIT, Cluster
from suprabft.v1 import chain_pb2 as pb

NAME = "chain.test"
TOKEN = "a-token-of-enough-length"
# The surroundings of the file under test. Nothing is written outside the test's folder.
MAIN = """
daemon off;
# Ignored unless root runs the tests. The worker could not otherwise enter their folder.
user root;
error_log stderr;
pid nginx.pid;
events {}
http {
    access_log off;
    client_body_temp_path body;
    proxy_temp_path proxy;
    fastcgi_temp_path fastcgi;
    uwsgi_temp_path uwsgi;
    scgi_temp_path scgi;
    proxy_cache_path cache keys_zone=everything:1m;
    %s
    include site.conf;
}
"""
# Settings that an operator may have for other sites. The timeouts stand for nginx's own minute.
OTHER_SITES = """
    gzip on;
    gzip_types *;
    gzip_min_length 0;
    proxy_cache everything;
    proxy_cache_valid any 1h;
    client_body_timeout 1s;
    grpc_read_timeout 1s;
    grpc_send_timeout 1s;
"""
STOCK_SITE = """
upstream replica { server 127.0.0.1:7100; }
upstream checks { server 127.0.0.1:7102; }
server {
    listen 127.0.0.1:7443 ssl;
    ssl_certificate suprabft/tls.crt;
    ssl_certificate_key suprabft/tls.key;
    location /v1/ { proxy_pass http://replica; }
    location /merged/ { proxy_pass http://127.0.0.1:7100/v1/; }
    location /readyz { proxy_pass http://checks; }
    location /api/ { proxy_pass http://127.0.0.1:7102; }
}
"""
SHIPPED_SITE = Path("deploy/nginx.conf").read_text()


@dataclass
class Proxy:
    port: int
    certificate: Path

    @contextmanager
    def open(
        self, method: str, path: str, body: bytes | None = None, **headers: str
    ) -> Iterator[http.client.HTTPResponse]:
        """A header's name has underscores for its hyphens."""
        usual = {"host": NAME, "authorization": f"Bearer {TOKEN}"}
        given = {name.replace("_", "-"): value for name, value in headers.items()}
        tls = ssl.create_default_context(cafile=self.certificate)
        connection = http.client.HTTPSConnection("127.0.0.1", self.port, timeout=LIMIT, context=tls)
        with closing(connection):
            connection.request(method, path, body, usual | given)
            yield connection.getresponse()

    def status(self, method: str, path: str, body: bytes | None = None, **headers: str) -> int:
        with self.open(method, path, body, **headers) as answer:
            return answer.status

    def json(self, method: str, path: str, body: bytes | None = None) -> Any:
        with self.open(method, path, body) as answer:
            return json.load(answer)

    @property
    def url(self) -> str:
        return f"https://127.0.0.1:{self.port}"

    def client(self, cluster: Cluster, token: str = TOKEN) -> suprabft.Client:
        genesis, ca = cluster.genesis(), self.certificate
        return suprabft.Client(self.url, genesis, token=token, ca=ca, timeout=LIMIT)

    def channel(self) -> grpc.Channel:
        credentials = grpc.ssl_channel_credentials(self.certificate.read_bytes())
        return grpc.secure_channel(f"127.0.0.1:{self.port}", credentials)


@pytest.fixture
def flags() -> str:
    return "--nodes 1"


@contextmanager
def nginx(cluster: Cluster, site: str, other_sites: str = "") -> Iterator[Proxy]:
    """Runs `site` with only its three ports changed."""
    folder = cluster.folder / "nginx"
    (folder / "suprabft").mkdir(parents=True)
    subject = ["-subj", "/CN=nginx", "-addext", "subjectAltName=IP:127.0.0.1"]
    files = ["-keyout", "suprabft/tls.key", "-out", "suprabft/tls.crt"]
    openssl = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", *subject, *files]
    subprocess.run(openssl, cwd=folder, check=True, capture_output=True)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
        actual = {
            "7100": cluster.node("endpoint"),
            "7102": cluster.node("http"),
            "7443": f":{port}",
        }
        site = re.sub(r":(7100|7102|7443)\b", lambda it: ":" + actual[it[1]].split(":")[-1], site)
        (folder / "site.conf").write_text(site)
        (folder / "nginx.conf").write_text(MAIN % other_sites)
        # nginx takes over the sockets that this variable lists, so the port is never free.
        listener.setblocking(False)
        env = os.environ | {"NGINX": f"{listener.fileno()};"}
        command = ["/usr/sbin/nginx", "-p", str(folder), "-c", "nginx.conf", "-e", "stderr"]
        process = subprocess.Popen(command, env=env, pass_fds=[listener.fileno()])
    with process:
        try:
            yield Proxy(port, folder / "suprabft/tls.crt")
        finally:
            process.terminate()


def restart(cluster: Cluster, **settings: str) -> None:
    variables = {f"SUPRABFT_{name.upper()}": value for name, value in settings.items()}
    cluster.run("cluster", "kill", "0")
    cluster.run("cluster", "start", "0", variables=variables)


@pytest.fixture
def proxy(cluster: Cluster) -> Iterator[Proxy]:
    """The shipped file, set up as its first lines say."""
    (cluster.folder / "tokens").write_text(TOKEN)
    restart(cluster, allowed_hosts=NAME, client_tokens=str(cluster.folder / "tokens"))
    with nginx(cluster, SHIPPED_SITE, OTHER_SITES) as proxy:
        yield proxy


def assert_events_arrive(proxy: Proxy) -> None:
    for route in ("/v1/changes", "/v1/blocks"):
        with proxy.open("GET", route) as events:
            assert proxy.status("PUT", "/v1/kv/k", b"news") == 200
            assert any(b"news".hex().encode() in line for line in events)


def test_json_keeps_keys_tags_and_bodies(proxy: Proxy) -> None:
    keys = {"http://x": b"http://x", "a/./b/../c": b"a/./b/../c", "%FF+%2F%25": b"\xff+/%"}
    for encoded in keys:
        assert proxy.status("PUT", f"/v1/kv/{encoded}", b"old", if_none_match="*") == 200
    listed = [bytes.fromhex(entry["key"]) for entry in proxy.json("GET", "/v1/kv")["entries"]]
    assert listed == sorted(keys.values())

    key = "/v1/kv/http://x"
    with proxy.open("GET", key, accept_encoding="gzip") as answer:
        tag = answer.headers["etag"]
    assert proxy.status("PUT", key, b"new", if_match=tag) == 200
    assert proxy.status("DELETE", key, if_match=tag) == 412
    assert proxy.json("GET", key)["text"] == "new"
    assert proxy.status("GET", key, authorization="") == 401

    assert proxy.json("POST", "/v1/transactions", b"x" * (1 << 20))["status"] == "committed"
    assert proxy.json("POST", "/v1/kv", b"{}".ljust(4 << 20))["ok"]
    assert proxy.json("POST", "/v1/kv", b"{}".ljust(1 + (4 << 20)))["error"]["kind"] == "refused"


def test_events_arrive_as_they_happen_and_a_finished_stream_says_so(proxy: Proxy) -> None:
    assert_events_arrive(proxy)
    assert proxy.status("GET", "/v1/blocks?from=1&to=1", last_event_id="1") == 204


def test_grpc_calls_streams_and_subscriptions(cluster: Cluster, proxy: Proxy) -> None:
    large = [bytes([number]) * (1 << 20) for number in range(8)]
    with proxy.client(cluster) as client:
        blocks = client.subscribe(client.submit("first").height)
        assert [transaction.data for transaction in next(blocks).transactions] == [b"first"]
        receipts = list(client.submit_stream([*large, b"late"]))
        assert len(receipts) == 9 and all(isinstance(it, suprabft.Receipt) for it in receipts)
        assert any(it.data == b"late" for block in blocks for it in block.transactions)
        client.kv.put("k", "v")
        assert client.kv.get("k") == b"v"
    with proxy.client(cluster, "another-token-of-enough-length") as stranger:
        with pytest.raises(suprabft.Refused):
            stranger.submit(b"x" * (1 << 20))

    endpoint = ["--endpoint", proxy.url, "--ca", str(proxy.certificate)]
    token = ["--token-file", str(cluster.folder / "tokens")]
    genesis = ["--genesis", str(cluster.folder / "genesis.toml")]
    command = [BINARY, "submit", "--lines", "-", "--json", *endpoint, *token, *genesis]
    output = subprocess.check_output(command, input="one\ntwo\n", text=True, timeout=LIMIT)
    assert output.count('"status":"committed"') == 2


def test_a_silent_grpc_stream_is_not_cut(proxy: Proxy) -> None:
    """The client libraries would hide a cut, since they open the stream again."""

    def with_a_pause() -> Iterator[bytes]:
        for data in (b"early", b"late"):
            yield pb.SubmitStreamRequest(transactions=[data * 200_000]).SerializeToString()
            time.sleep(2)  # longer than the timeouts of OTHER_SITES

    with proxy.channel() as channel:
        submit: grpc.StreamStreamMultiCallable[bytes, bytes]
        submit = channel.stream_stream("/suprabft.v1.Chain/SubmitStream")
        token = (("authorization", f"Bearer {TOKEN}"),)
        assert len(list(submit(with_a_pause(), timeout=LIMIT, metadata=token))) == 2


def test_the_checks_pass_through_and_the_explorer_does_not(cluster: Cluster, proxy: Proxy) -> None:
    with proxy.channel() as channel:
        check: grpc.UnaryUnaryMultiCallable[bytes, bytes]
        check = channel.unary_unary("/grpc.health.v1.Health/Check")
        serving = b"\x08\x01"
        assert check(b"\x0a\x08liveness", timeout=LIMIT) == serving
    for path, status in {
        "/readyz": 200,
        "/healthz": 200,
        "/metrics": 404,
        "/api/live": 404,
    }.items():
        assert proxy.status("GET", path) == status
    assert proxy.status("GET", "/readyz", host="rebound.test") == 403
    cluster.run("cluster", "kill", "0")
    assert proxy.status("GET", "/readyz") == 502


def test_a_put_is_not_sent_again_to_another_server(cluster: Cluster) -> None:
    with socket.create_server(("127.0.0.1", 0)) as dying, ThreadPoolExecutor() as threads:
        dying.settimeout(LIMIT)
        block = "upstream suprabft_json {\n    server 127.0.0.1:7100"
        both = f"{block} backup; server 127.0.0.1:{dying.getsockname()[1]}"
        with nginx(cluster, SHIPPED_SITE.replace(block, both)) as proxy:
            put = threads.submit(proxy.status, "PUT", "/v1/kv/k", b"v", host="localhost")
            with dying.accept()[0] as connection:
                assert connection.recv(3) == b"PUT"
            assert put.result() == 502
    assert cluster.run("kv", "list")["entries"] == []


def test_with_the_defaults_of_nginx_an_upstream_needs_its_name_allowed(cluster: Cluster) -> None:
    with nginx(cluster, STOCK_SITE) as proxy:
        assert [proxy.status("GET", path) for path in ("/v1/status", "/readyz")] == [403, 403]
        restart(cluster, allowed_hosts="replica,checks")
        assert [proxy.status("GET", path) for path in ("/v1/status", "/readyz")] == [200, 200]


def test_with_the_defaults_of_nginx_events_arrive(cluster: Cluster) -> None:
    site = STOCK_SITE.replace("http://replica;", "http://127.0.0.1:7100;")
    with nginx(cluster, site) as proxy:
        assert_events_arrive(proxy)


def test_a_key_in_hex_survives_a_proxy_that_merges_slashes(cluster: Cluster) -> None:
    with nginx(cluster, STOCK_SITE) as proxy:
        assert proxy.status("PUT", f"/merged/kv/{b'http://x'.hex()}?hex=true", b"v") == 200
    assert cluster.run("kv", "get", "http://x")["text"] == "v"


def test_with_the_defaults_of_nginx_the_explorer_stays_private(cluster: Cluster) -> None:
    with nginx(cluster, STOCK_SITE) as proxy:
        assert [proxy.status("GET", path) for path in ("/api/live", "/api/find/0")] == [200, 403]
