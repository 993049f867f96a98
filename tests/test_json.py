"""JSON over HTTP, with the tools that users have: curl, schemathesis and a browser."""

import hashlib
import json
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import pytest
import suprabft
from cluster import BINARY, LIMIT, Cluster
from playwright.sync_api import Browser

TOKEN = "a-token-of-enough-length"
# Longer than the silence after which a replica closes a connection.
LONG_WAIT = 50


def curl(*args: str) -> str:
    command = ["curl", "--silent", "--show-error", "--noproxy", "*", *args]
    return subprocess.check_output(command, text=True, timeout=LIMIT)


@pytest.fixture(scope="module", autouse=True)
def listener(
    tmp_path_factory: pytest.TempPathFactory,
) -> Iterator[tuple[Cluster, float, subprocess.Popen[str]]]:
    """It listens in silence while the other tests run."""
    cluster = Cluster(tmp_path_factory.mktemp("listener"))
    cluster.run("cluster", "up", "--detach", "--base-port", "0", "--nodes", "1")
    url = f"{cluster.node('endpoint')}/v1/changes?prefix=late"
    command = ["curl", "--silent", "--no-buffer", "--noproxy", "*", "--max-time", "600", url]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        yield cluster, time.monotonic(), process
        process.kill()
    cluster.run("cluster", "down")


def test_curl_gets_a_receipt_in_either_version_of_http(cluster: Cluster) -> None:
    url = f"{cluster.node('endpoint')}/v1/transactions"
    receipt = json.loads(curl("-d", "hello", url))
    assert (receipt["verified"], receipt["repeat"]) == (True, False)
    again = receipt | {"repeat": True}
    assert cluster.run("submit", "hello") == again
    assert json.loads(curl("--http2-prior-knowledge", "-d", "hello", url)) == again
    proof = curl(f"{url}/{receipt['id']}/proof")
    assert suprabft.verify(proof, cluster.genesis()).height == receipt["height"]


@pytest.mark.parametrize("flags", ["--nodes 1"])
def test_the_answer_to_a_write_leads_to_the_proof_of_its_outcome(cluster: Cluster) -> None:
    url = f"{cluster.node('endpoint')}/v1"
    answer = json.loads(curl("-X", "PUT", "-d", "v", f"{url}/kv/k"))
    proven = suprabft.verify(curl(f"{url}/transactions/{answer['id']}/proof"), cluster.genesis())
    assert answer["verified"] and (proven.height, proven.ok) == (answer["height"], True)


@pytest.mark.parametrize("flags", ["--nodes 1"])
def test_curl_and_python_use_the_tls_and_tokens_of_grpc(cluster: Cluster) -> None:
    url = cluster.node("endpoint").replace("http:", "https:")
    home = cluster.folder / "node-0"
    cluster.run("cluster", "down")
    subject = ["-subj", "/CN=replica", "-addext", "subjectAltName=IP:127.0.0.1"]
    files = ["-keyout", "tls.key", "-out", "tls.crt"]
    openssl = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", *subject, *files]
    subprocess.run(openssl, cwd=home, check=True, capture_output=True)
    (home / "tokens").write_text(TOKEN)
    settings = 'client_tls_cert = "tls.crt"\nclient_tls_key = "tls.key"\nclient_tokens = "tokens"\n'
    (home / "config.toml").write_text(settings + (home / "config.toml").read_text())

    with subprocess.Popen([BINARY, "run", "--home", str(home)]) as replica:
        try:
            ca, genesis = home / "tls.crt", cluster.genesis()
            with suprabft.Client(url, genesis, token=TOKEN, ca=ca, timeout=LIMIT) as client:
                receipt = client.submit("hello")
            with suprabft.Client(url, ca=ca) as client, pytest.raises(suprabft.Refused):
                client.submit("hello")
            for version in ("--http1.1", "--http2"):
                call = [version, "--cacert", str(ca), "-d", "hello", f"{url}/v1/transactions"]
                assert json.loads(curl(*call))["error"]["kind"] == "refused"
                assert json.loads(curl("--oauth2-bearer", TOKEN, *call))["height"] == receipt.height
        finally:
            replica.kill()


@pytest.mark.parametrize("flags", ["--nodes 1"])
def test_the_replica_does_what_its_openapi_document_says(cluster: Cluster, tmp_path: Path) -> None:
    cluster.run("kv", "put", "0", "value")
    # The two streams would otherwise never end.
    settings = tmp_path / "schemathesis.toml"
    settings.write_text(
        '[[operations]]\ninclude-path = ["/v1/blocks", "/v1/changes"]\nparameters = { to = 1 }\n'
    )
    program = Path(sys.executable).with_name("schemathesis")
    document = f"{cluster.node('endpoint')}/v1/openapi.json"
    # A schema cannot say which requests the chain takes, such as that hex has an even length.
    checks = ["--checks", "all", "--exclude-checks", "positive_data_acceptance"]
    effort = ["--max-examples", "40", "--generation-deterministic", "--phases", "coverage,fuzzing"]
    command = [str(program), "--config-file", str(settings), "run", document, *checks, *effort]
    subprocess.run(command, cwd=tmp_path, check=True, timeout=300)


ATTEMPTS = """async (replica) => {
    const fails = (promise) => promise.then(() => false, () => true);
    const submit = `${replica}/v1/transactions`, key = `${replica}/v1/kv/k`;
    const form = Object.assign(document.createElement("form"), {
        method: "POST", enctype: "text/plain", target: "frame", action: submit,
    });
    form.innerHTML = "<input name=from value=form>";
    const frame = Object.assign(document.createElement("iframe"), { name: "frame" });
    document.body.append(frame, form);
    await new Promise((done) => { frame.onload = done; form.submit(); });
    await fails(fetch(submit, { method: "POST", mode: "no-cors", body: "fetch" }));
    await new Promise((done) => Object.assign(new Image(), { onerror: done, src: key }));
    return [
        await fails(fetch(`${replica}/v1/status`)),
        await fails(fetch(key, { method: "PUT", body: "v" })),
        await new Promise((done) => Object.assign(new EventSource(`${replica}/v1/blocks?from=0`), {
            onerror: () => done(true), onmessage: () => done(false),
        })),
    ];
}"""


@pytest.mark.parametrize("flags", ["--nodes 1"])
def test_a_page_can_neither_submit_nor_read(cluster: Cluster, browser: Browser) -> None:
    replica = cluster.node("endpoint")
    page = browser.new_page()
    statuses: list[int] = []
    page.on("response", lambda it: statuses.append(it.status) if replica in it.url else None)
    # A page of another origin on loopback, which the browser's own guards let through.
    page.goto(f"{cluster.node('http')}/healthz")
    assert page.evaluate(ATTEMPTS, replica) == [True, True, True]
    assert statuses and set(statuses) == {403}

    # Its own name leads to the replica.
    page.goto(replica.replace("127.0.0.1", "rebound.test") + "/v1/status")
    assert page.evaluate("fetch('/v1/blocks/0').then((answer) => answer.status)") == 403
    typed = page.goto(f"{replica}/v1/status")
    assert typed is not None and typed.ok

    last = cluster.run("submit", "last")["height"]
    blocks = map(json.loads, cluster.text("watch", "--to", str(last)).splitlines())
    ids = [transaction["id"] for block in blocks for transaction in block["transactions"]]
    assert ids == [hashlib.sha256(b"last").hexdigest()]


def test_a_listener_that_says_nothing_is_kept(
    listener: tuple[Cluster, float, subprocess.Popen[str]],
) -> None:
    cluster, began, process = listener
    time.sleep(max(0, began + LONG_WAIT - time.monotonic()))
    cluster.run("kv", "put", "late", "news")
    assert process.stdout is not None
    assert any('"text":"news"' in line for line in process.stdout)
