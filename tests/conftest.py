"""What the tests that need more than Rust share. A test's parameters override the first two."""

import subprocess
from collections.abc import Iterator
from pathlib import Path

import pytest
from cluster import Cluster
from playwright.sync_api import Browser, Page, sync_playwright


@pytest.fixture
def protocol() -> str:
    return "moonshot"


@pytest.fixture
def flags() -> str:
    return ""


@pytest.fixture
def cluster(tmp_path: Path, protocol: str, flags: str) -> Iterator[Cluster]:
    cluster = Cluster(tmp_path)
    up = ["cluster", "up", "--detach", "--base-port", "0", "--protocol", protocol]
    cluster.run(*up, *flags.split())
    yield cluster
    cluster.run("cluster", "down")


@pytest.fixture
def certificate(tmp_path_factory: pytest.TempPathFactory) -> Path:
    """A self-signed one for 127.0.0.1."""
    folder = tmp_path_factory.mktemp("tls")
    subject = ["-subj", "/CN=replica", "-addext", "subjectAltName=IP:127.0.0.1"]
    files = ["-keyout", "tls.key", "-out", "tls.crt"]
    openssl = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", *subject, *files]
    subprocess.run(openssl, cwd=folder, check=True, capture_output=True)
    return folder / "tls.crt"


@pytest.fixture
def browser() -> Iterator[Browser]:
    with sync_playwright() as playwright:
        rebinding = "--host-resolver-rules=MAP rebound.test 127.0.0.1"
        yield playwright.chromium.launch(executable_path="/usr/bin/chromium", args=[rebinding])


@pytest.fixture
def page(browser: Browser) -> Iterator[Page]:
    page = browser.new_page()
    errors: list[object] = []
    page.on("pageerror", lambda error: errors.append(error))
    page.on(
        "request", lambda r: None if r.url.startswith("http://127.0.0.1:") else errors.append(r.url)
    )
    yield page
    assert errors == []
