"""The explorer in a real browser. Set SCREENSHOTS to a folder to keep a picture of it."""

import os

import pytest
from cluster import Cluster
from playwright.sync_api import Page, expect

expect.set_options(timeout=30_000)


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
