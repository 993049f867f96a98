"""What needs more than Rust: the Python example, and the pages in a real browser.

Set SCREENSHOTS to a folder to keep a picture of the explorer.
"""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pytest
from playwright.sync_api import Page, expect, sync_playwright

BINARY = "target/release/suprabft"
expect.set_options(timeout=30_000)


@dataclass
class Cluster:
    folder: Path

    def run(self, *args: str, stdin: str = "", variables: dict[str, str] | None = None) -> Any:
        """Returns the last line of the output."""
        command = [BINARY, *args, "--json", "--dir", str(self.folder)]
        env = os.environ | (variables or {})
        output = subprocess.check_output(command, input=stdin, env=env, text=True, timeout=60)
        return json.loads(output.splitlines()[-1])

    def node(self, field: str) -> str:
        return str(self.run("cluster", "status")["nodes"][0][field])


@pytest.fixture
def protocol() -> str:
    return "moonshot"


@pytest.fixture
def cluster(tmp_path: Path, protocol: str) -> Iterator[Cluster]:
    cluster = Cluster(tmp_path)
    cluster.run("cluster", "up", "--detach", "--base-port", "0", "--protocol", protocol)
    yield cluster
    cluster.run("cluster", "down")


@pytest.fixture
def page() -> Iterator[Page]:
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path="/usr/bin/chromium").new_page()
        errors: list[object] = []
        page.on("pageerror", lambda error: errors.append(error))
        page.on(
            "request",
            lambda r: None if r.url.startswith("http://127.0.0.1:") else errors.append(r.url),
        )
        yield page
        assert errors == []


def test_the_example_verifies_across_epochs_and_refuses_another_genesis(cluster: Cluster) -> None:
    def verify(genesis: Path, transaction: str) -> subprocess.CompletedProcess[str]:
        endpoint = cluster.node("endpoint").removeprefix("http://")
        command = [sys.executable, "examples/verify.py", endpoint, str(genesis), transaction]
        return subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)

    genesis, other = cluster.folder / "genesis.toml", cluster.folder / "other.toml"
    assert "in epoch 0" in verify(genesis, "hello").stdout
    cluster.run("cluster", "add", "--weight", "2")
    last = cluster.run("submit", "--lines", "-", stdin="\n".join(f"line {n}" for n in range(777)))
    assert (
        f"{last['id']} committed at height {last['height']}, in epoch 1"
        in verify(genesis, "line 776").stdout
    )
    assert "verified" in verify(genesis, "line 300").stdout
    other.write_text(genesis.read_text().replace('"local"', '"other"'))
    assert "InvalidSignature" in verify(other, "hello").stderr


@pytest.mark.parametrize("protocol", ["moonshot", "pactus"])
def test_the_explorer_shows_faults_as_they_happen(
    cluster: Cluster, page: Page, protocol: str
) -> None:
    page.goto(cluster.node("http"))
    expect(page.locator("#position")).to_contain_text(protocol)
    expect(page.locator("#health")).to_have_text("Ready")
    expect(page.locator("#members .good")).to_have_count(3)
    cluster.run("cluster", "kill", "2")
    for poll in range(20):
        with page.expect_response("**/api/live"):
            cluster.run(
                "submit", "--lines", "-", stdin="\n".join(f"{poll} {n}" for n in range(2000))
            )
    expect(page.locator("#members tr", has_text="node-2")).to_contain_text("down")
    expect(page.locator("#rounds .timed-out").first).to_be_visible()
    expect(page.locator("#rounds .committed").first).to_be_visible()
    expect(page.locator("#latency")).to_contain_text("ms")
    if folder := os.environ.get("SCREENSHOTS"):
        page.screenshot(path=f"{folder}/explorer.png", full_page=True)

    cluster.run("cluster", "partition", "0")
    expect(page.locator("#health")).to_contain_text("there is no quorum")
    cluster.run("cluster", "kill", "0")
    expect(page.locator("#health")).to_contain_text("does not answer")


def test_the_explorer_names_a_slow_validator(cluster: Cluster, page: Page) -> None:
    cluster.run("cluster", "kill", "3")
    cluster.run("cluster", "start", "3", variables={"SUPRABFT_SYNC_DELAY": "600ms"})
    page.goto(cluster.node("http"))
    for number in range(20):
        cluster.run("submit", f"work {number}", "--node", "0")
    expect(page.locator("#slow")).to_contain_text("node-3 is slow: it took")
    expect(page.locator("#members tr", has_text="node-3")).to_contain_text("slow")


def test_the_explorer_finds_transactions_and_shows_them_as_text(
    cluster: Cluster, page: Page
) -> None:
    markup = "<img src=x onerror=\"document.title='owned'\"><b>bold</b>"
    receipt = cluster.run("submit", markup)
    page.goto(cluster.node("http"))
    for query in (
        receipt["id"],
        "<b>nothing</b>",
        str(receipt["height"]),
        "999999",
        receipt["block"],
    ):
        page.fill("#query", query)
        page.press("#query", "Enter")
        is_known = query not in ("<b>nothing</b>", "999999")
        expect(page.locator("#found")).to_contain_text(markup if is_known else "No committed block")
        expect(page.locator("#found img, #found b")).to_have_count(0)
    assert page.title() == "suprabft explorer"
