"""The Python package against the released proofs, and the forgeries of the Rust client's tests."""

import json
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import grpc
import pytest
import suprabft
from impostor import serve
from suprabft import Genesis, Receipt
from suprabft.v1 import chain_pb2 as pb

# `client/tests/forgeries/` writes down each forgery that the Rust client refuses.
FORGERIES = sorted(Path("target/tmp/forgeries").glob("*.json"))
DATA = b"pay 10"


@pytest.mark.parametrize("release", ["format-1", "format-2", "format-2-pactus", "format-2-kv2"])
def test_each_released_proof_verifies(release: str) -> None:
    folder = Path("tests/fixtures") / release
    proven = suprabft.verify(
        (folder / "proof.json").read_text(), Genesis.read(folder / "genesis.toml")
    )
    assert proven.block.hex() == json.loads((folder / "receipt.json").read_text())["block"]
    assert (proven.index, proven.ok, proven.outcome) == (None, None, None)


@pytest.mark.parametrize("text", ["", "[", 'chain_id = "a"\nprotocol = "moonshot"\nvalidators = 1'])
def test_a_bad_genesis_file_gets_a_clear_error(text: str) -> None:
    with pytest.raises(suprabft.Setup, match="the genesis file"):
        Genesis(text)


def test_a_name_that_no_replica_would_take_is_not_read_as_another_chain() -> None:
    text = Path("tests/fixtures/format-1/genesis.toml").read_text()
    for field in ("chain_id", "name"):
        with pytest.raises(suprabft.Setup, match="is not 1 to 64 letters"):
            Genesis(text.replace(f'{field} = "', f'{field} = " '))


def mock_replica(story: dict[str, Any], refuses: bool = False) -> AbstractContextManager[str]:
    submitted = pb.SubmitResponse.FromString(bytes.fromhex(story["submitted"]))
    it = submitted.receipt
    streamed = pb.SubmitStreamResponse()
    streamed.committed.MergeFrom(
        pb.SubmitStreamResponse.Committed(
            height=it.height,
            block=it.block,
            numbers=[0],
            indexes=[it.index],
            proof=it.proof,
            result=it.result,
        )
    )
    if refuses:
        streamed.refused.reason = "no"

    def answers(method: str, request: bytes, context: grpc.ServicerContext) -> list[bytes]:
        if method == "Submit" and refuses:
            context.abort(grpc.StatusCode.INVALID_ARGUMENT, "no")
        if method == "Submit" and story.get("plays_dead"):
            context.abort(grpc.StatusCode.UNAVAILABLE, "failed to connect to all addresses")
        if method == "GetEpochProofs":
            first = getattr(pb.GetEpochProofsRequest.FromString(request), "from")
            proofs = [pb.Proof(moonshot=bytes.fromhex(it)) for it in story["epochs"][first:]]
            return [proof.SerializeToString() for proof in proofs]
        return {
            "Submit": [submitted.SerializeToString()],
            "SubmitStream": [streamed.SerializeToString()],
            "GetBlock": [bytes.fromhex(part) for part in story["parts"]],
            "GetReceipts": [],
        }[method]

    return serve(answers)


def test_one_replica_cannot_refuse_what_the_others_take() -> None:
    assert len(FORGERIES) >= 30, "run `make test` first"
    forgery = json.loads(FORGERIES[0].read_text())
    with (
        mock_replica(forgery["honest"], refuses=True) as liar,
        mock_replica(forgery["honest"]) as honest,
    ):
        with suprabft.Client([liar, honest], Genesis(forgery["genesis"])) as client:
            receipt = next(client.submit_stream([DATA]))
        with suprabft.Client([liar, honest], Genesis(forgery["genesis"])) as client:
            assert client.submit(DATA) == receipt


def test_a_replica_that_was_reached_cannot_pass_for_unreachable() -> None:
    story = json.loads(FORGERIES[0].read_text())["honest"] | {"plays_dead": True}
    with mock_replica(story) as liar, suprabft.Client(liar, timeout=0.5) as client:
        with pytest.raises(suprabft.TimedOut):
            client.submit(DATA)


@pytest.mark.parametrize("path", FORGERIES, ids=lambda path: path.stem)
def test_each_forgery_is_caught_and_the_truth_found(
    path: Path, caplog: pytest.LogCaptureFixture
) -> None:
    forgery = json.loads(path.read_text())
    truth = pb.SubmitResponse.FromString(
        bytes.fromhex(forgery["honest"]["submitted"])
    ).receipt.block
    with mock_replica(forgery["forged"]) as liar, mock_replica(forgery["honest"]) as honest:

        def fresh() -> suprabft.Client:
            return suprabft.Client([liar, honest], Genesis(forgery["genesis"]))

        with fresh() as client:
            assert client.submit(DATA).block == truth
        with fresh() as client:
            answer = next(client.submit_stream([DATA]))
            assert isinstance(answer, Receipt) and answer.block == truth
        with fresh() as client:
            block = client.block()
            assert (block.digest, [it.data for it in block.transactions]) == (
                truth,
                [DATA, b"other"],
            )
    assert len(caplog.messages) == 2 * forgery["in_receipts"] + forgery["in_blocks"], (
        caplog.messages
    )
    assert all(liar in message for message in caplog.messages)
