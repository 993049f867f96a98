"""When the Python package trusts a refusal, after a replica may have taken the transaction."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import grpc
import pytest
import suprabft
from cluster import LIMIT
from impostor import serve, stopped
from suprabft.v1 import chain_pb2 as pb

BUSY = grpc.StatusCode.UNAVAILABLE
OBJECTS = grpc.StatusCode.INVALID_ARGUMENT
BARS = grpc.StatusCode.PERMISSION_DENIED


def answer(
    code: grpc.StatusCode, method: str, request: bytes, context: grpc.ServicerContext
) -> list[bytes]:
    if method != "SubmitStream" or code != OBJECTS:
        context.abort(code, code.name)
    said = pb.SubmitStreamResponse()
    said.refused.reason = code.name
    return [said.SerializeToString()]


@contextmanager
def client_of(*codes: grpc.StatusCode) -> Iterator[suprabft.Client]:
    with ExitStack() as stack:
        endpoints = [stack.enter_context(serve(partial(answer, code))) for code in codes]
        yield stack.enter_context(suprabft.Client(endpoints, timeout=LIMIT))


def test_what_most_replicas_object_to_is_refused_though_one_is_busy() -> None:
    with client_of(BUSY, OBJECTS, OBJECTS, OBJECTS) as client:
        with pytest.raises(suprabft.Refused, match=OBJECTS.name):
            client.submit("x")
    with client_of(BUSY, OBJECTS, OBJECTS, OBJECTS) as client:
        assert isinstance(next(client.submit_stream(["x"])), suprabft.Refused)


@pytest.mark.parametrize("others", [(BARS, BARS, BARS), (OBJECTS, BARS, BARS)])
def test_those_that_bar_the_client_say_nothing_of_what_another_may_have_taken(
    others: tuple[grpc.StatusCode, ...],
) -> None:
    with client_of(BUSY, *others) as client:
        with pytest.raises(suprabft.TimedOut, match="may have taken it") as unknown:
            client.submit("x")
    assert unknown.value.id is not None


def forges(method: str, request: bytes, context: grpc.ServicerContext) -> list[bytes]:
    """It takes the transaction, and answers with a receipt that has no proof."""
    said = pb.SubmitStreamResponse.Committed(numbers=[0], indexes=[0])
    return {
        "Submit": [pb.SubmitResponse(receipt=pb.Receipt(height=1)).SerializeToString()],
        "SubmitStream": [pb.SubmitStreamResponse(committed=said).SerializeToString()],
    }.get(method, [])


@pytest.mark.parametrize("others_object", [False, True])
def test_what_a_liar_has_taken_has_an_unknown_outcome(others_object: bool) -> None:
    genesis = suprabft.Genesis.read("tests/fixtures/format-2/genesis.toml")
    with ExitStack() as stack:
        others = [serve(partial(answer, OBJECTS)) if others_object else stopped() for _ in range(3)]
        endpoints = [stack.enter_context(it) for it in [serve(forges), *others]]
        with suprabft.Client(endpoints, genesis, timeout=4) as client:
            with pytest.raises(suprabft.TimedOut) as unknown:
                client.submit("x")
        assert unknown.value.id is not None and "nothing was sent" not in str(unknown.value)
        with suprabft.Client(endpoints, genesis, timeout=4) as client:
            with pytest.raises(suprabft.TimedOut):
                next(client.submit_stream(["x"]))


def test_text_that_has_no_utf8_form_is_refused() -> None:
    with client_of(BUSY) as client, pytest.raises(suprabft.Refused, match="give it as bytes"):
        client.submit("\udcff")
