"""The Python package against the test vectors of `docs/proofs.md`."""

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import pytest
import suprabft
from nacl.signing import SigningKey
from suprabft import Genesis, InvalidProof, Proven
from suprabft._changes import ChangesPart
from suprabft._encoding import decode, listed, sha256, string, tagged, u64
from suprabft._excerpt import list_root
from suprabft._result_proof import ResultProof
from suprabft._runs import delivery_runs
from suprabft._values import Mark, ReceiptsProof, Votes

BY_HISTORY = "result proof of hello, by the certificate of block 3"


def vectors(part: str) -> dict[str, bytes]:
    section = Path("docs/proofs.md").read_text().split("## Test vectors")[1]
    _, *blocks = section.split("```text\n")
    text = blocks[["moonshot", "pactus", "results"].index(part)].split("```")[0]
    return {name: bytes.fromhex(it) for name, it in re.findall(r"(\w.*)\n((?:  .*\n)+)", text)}


def genesis_of(protocol: str) -> Genesis:
    key = vectors("moonshot")["public key"].hex()
    validators = f'validators = [{{ name = "a", key = "{key}", weight = 1 }}]'
    return Genesis(f'chain_id = "test"\nprotocol = "{protocol}"\n{validators}')


def verify_hello(claim: bytes, genesis: Genesis) -> Proven:
    file = {"id": sha256(b"hello").hex(), "height": 1, genesis.protocol: (listed([]) + claim).hex()}
    return suprabft.verify(json.dumps(file), genesis)


def damaged(whole: bytes) -> Iterator[bytes]:
    for at in range(len(whole)):
        yield whole[:at]
        yield whole[:at] + bytes([whole[at] ^ 1 << at % 8]) + whole[at + 1 :]


@pytest.mark.parametrize(
    ("protocol", "name"),
    [("moonshot", "receipts proof of hello"), ("pactus", "receipts proof of hello, by that")],
)
def test_a_receipts_proof_verifies_and_no_byte_of_it_can_change(protocol: str, name: str) -> None:
    genesis, given = genesis_of(protocol), vectors(protocol)
    assert genesis.digest == given["genesis digest"]
    claim = b"\0" + vectors("moonshot")["id of hello"] + given[name]
    assert verify_hello(claim, genesis).block == given["digest of block 1"]
    for other in damaged(claim):
        with pytest.raises(InvalidProof):
            verify_hello(other, genesis)


@pytest.mark.parametrize("name", ["result proof of hello", BY_HISTORY])
def test_a_result_proof_verifies_and_no_byte_of_it_can_change(name: str) -> None:
    genesis, given = genesis_of("moonshot"), vectors("results")
    claim = b"\3" + string(b"hello") + given["receipts proof of hello"] + given[name]
    proven = verify_hello(claim, genesis)
    assert proven.block == given["digest of block 1"]
    assert (proven.index, proven.ok, proven.outcome) == (0, True, b"hi")
    for other in damaged(claim):
        with pytest.raises(InvalidProof):
            verify_hello(other, genesis)


def test_the_deliveries_have_their_root() -> None:
    given = vectors("results")
    assert list_root([]) == given["root of an empty list"]
    assert list_root([it.encoding() for it in delivery_runs([3], {1})]) == given["deliveries root"]


def test_a_part_of_changes_verifies_and_no_byte_of_it_can_change() -> None:
    given = vectors("results")
    root, encoding = given["changes root"], given["part of changes for the prefix b"]
    part = decode(encoding, ChangesPart.read)
    assert part.check(root, b"b", None) is None
    assert [(it.key, it.revision, value) for it, value in part.changes(b"b")] == [(b"b", 1, b"1")]
    for other in damaged(encoding):
        with pytest.raises(InvalidProof):
            decode(other, ChangesPart.read).check(root, b"b", None)


def test_a_committee_cannot_certify_the_result_of_a_later_epochs_block() -> None:
    given = vectors("results")
    block = decode(given["receipts proof of hello"], ReceiptsProof.read).commit.header
    proof = decode(given[BY_HISTORY], ResultProof.read)
    later = replace(proof, header=replace(proof.header, epoch=1))
    with pytest.raises(InvalidProof, match="retired committee"):
        genesis_of("moonshot")._epochs[0].check_result(later, replace(block, epoch=1))


def test_a_saved_proof_is_invalid_past_the_end_of_its_epoch() -> None:
    genesis = genesis_of("moonshot")
    [epoch] = genesis._epochs

    def header(height: int, parent: bytes, mark: bytes) -> bytes:
        proposer_time_and_payload = bytes(2 + 8 + 32)
        return b"\0\2" + u64(0) + u64(height) * 2 + parent + proposer_time_and_payload + mark

    def commit_proof(height: int, mark: bytes) -> bytes:
        block = header(height, bytes(32), mark)
        child = header(height + 1, sha256(tagged("header", block)), bytes([Mark.OPEN]))
        votes = bytes([Votes.NORMAL])
        vote = epoch.signed_bytes("prepare", votes + sha256(tagged("header", child)))
        signature = SigningKey(b"\1" * 32).sign(vote).signature
        return block + listed([]) + u64(0) + votes + child + listed([bytes(2) + signature])

    def verify_block_2(epoch_proofs: list[bytes]) -> Proven:
        encoding = listed(epoch_proofs) + b"\1" + commit_proof(2, bytes([Mark.OPEN]))
        file = {"id": None, "height": 2, "moonshot": encoding.hex()}
        return suprabft.verify(json.dumps(file), genesis)

    assert verify_block_2([]).height == 2
    change = u64(1) + epoch.terms.encoding()
    end = change + commit_proof(1, bytes([Mark.LAST]) + sha256(tagged("epoch-change", change)))
    with pytest.raises(InvalidProof, match="had retired"):
        verify_block_2([end])
