"""How a stream of the Python package fails."""

import threading
from collections.abc import Iterator
from typing import Any

import grpc
import pytest
import suprabft
from cluster import LIMIT
from impostor import serve, stopped
from suprabft.v1 import chain_pb2 as pb


def commit_all(method: str, request: bytes, context: grpc.ServicerContext) -> list[bytes]:
    """But for `old`, which it has delivered in a block that is pruned."""
    if method == "Submit":
        context.set_trailing_metadata((("suprabft-earliest-height", "9"),))
        context.abort(grpc.StatusCode.OUT_OF_RANGE, "it is pruned")
    answers = []
    for number, data in enumerate(pb.SubmitStreamRequest.FromString(request).transactions):
        answer = pb.SubmitStreamResponse()
        if data == b"old":
            answer.refused.number, answer.refused.reason = number, "it is pruned"
        else:
            answer.committed.numbers.append(number)
            answer.committed.indexes.append(number)
        answers.append(answer.SerializeToString())
    return answers


def test_a_repeat_is_marked_though_it_went_in_another_call() -> None:
    first_has_come = threading.Event()

    def transactions() -> Iterator[str]:
        yield "twice"
        first_has_come.wait(LIMIT)
        yield "twice"

    def answers(method: str, request: bytes, context: grpc.ServicerContext) -> list[bytes]:
        first_has_come.set()
        return commit_all(method, request, context)

    with serve(answers) as replica, suprabft.Client(replica, timeout=LIMIT) as client:
        receipts = client.submit_stream(transactions())
        assert [it.repeat for it in receipts if isinstance(it, suprabft.Receipt)] == [False, True]


def test_a_stream_that_reaches_nobody_is_unreachable() -> None:
    with stopped() as nowhere, suprabft.Client(nowhere, timeout=0.5) as client:
        with pytest.raises(suprabft.Unreachable):
            next(client.submit_stream(["x"]))


def test_a_pruned_receipt_is_one_answer_and_the_stream_goes_on() -> None:
    with serve(commit_all) as replica, suprabft.Client(replica, timeout=LIMIT) as client:
        kinds = [type(answer) for answer in client.submit_stream(["new", "old", "newer"])]
    assert kinds == [suprabft.Receipt, suprabft.Pruned, suprabft.Receipt]


@pytest.mark.parametrize(
    ("is_alone", "kind"), [(True, suprabft.Refused), (False, suprabft.TimedOut)]
)
def test_a_stream_is_refused_only_if_none_of_it_may_have_been_taken(
    is_alone: bool, kind: type[suprabft.Error]
) -> None:
    first_has_come, rest_has_come = threading.Event(), threading.Event()

    def transactions() -> Iterator[str]:
        yield "first"
        first_has_come.wait(LIMIT)
        if is_alone:
            rest_has_come.set()
        else:
            yield "second"

    def refuse_the_first(method: str, request: bytes, context: grpc.ServicerContext) -> list[bytes]:
        if list(pb.SubmitStreamRequest.FromString(request).transactions) == [b"first"]:
            first_has_come.set()
            rest_has_come.wait(LIMIT)
            context.abort(grpc.StatusCode.PERMISSION_DENIED, "this token is read-only")
        rest_has_come.set()
        return commit_all(method, request, context)

    with serve(refuse_the_first) as replica, suprabft.Client(replica, timeout=LIMIT) as client:
        with pytest.raises(kind, match="read-only"):
            next(client.submit_stream(transactions()))


@pytest.mark.parametrize("wrong", [None, 7])
def test_what_is_no_transaction_is_an_error_after_the_answers_before_it(wrong: Any) -> None:
    with serve(commit_all) as replica, suprabft.Client(replica, timeout=LIMIT) as client:
        answers = client.submit_stream(["sound", wrong, "never sent"])
        assert isinstance(next(answers), suprabft.Receipt)
        with pytest.raises(TypeError, match="expected bytes or text"):
            next(answers)
        with pytest.raises(TypeError, match="use submit for one"):
            client.submit_stream("one transaction")


def test_a_chunk_that_a_replica_has_begun_to_answer_is_never_refused() -> None:
    def answers(method: str, request: bytes, context: grpc.ServicerContext) -> Iterator[bytes]:
        yield from commit_all(method, request, context)
        context.abort(grpc.StatusCode.UNAUTHENTICATED, "the token was withdrawn")

    with serve(answers) as replica, suprabft.Client(replica, timeout=LIMIT) as client:
        with pytest.raises(suprabft.TimedOut, match="withdrawn"):
            next(client.submit_stream(["x"]))


def test_a_stream_that_has_failed_sends_nothing_more() -> None:
    """The second chunk is kept from the replica until the first has been refused."""
    first_has_come, second_waits, has_failed = (threading.Event() for _ in range(3))
    sent: list[bytes] = []

    def transactions() -> Iterator[str]:
        yield "first"
        first_has_come.wait(LIMIT)
        yield "second"

    def slow_to_connect(method: str, request: bytes, context: grpc.ServicerContext) -> list[bytes]:
        if first_has_come.is_set():
            second_waits.set()
            has_failed.wait(LIMIT)
        context.abort(grpc.StatusCode.UNAVAILABLE, "no connection")

    def refuses(method: str, request: bytes, context: grpc.ServicerContext) -> list[bytes]:
        sent.extend(pb.SubmitStreamRequest.FromString(request).transactions)
        first_has_come.set()
        second_waits.wait(LIMIT)
        context.abort(grpc.StatusCode.PERMISSION_DENIED, "this token is read-only")

    before = set(threading.enumerate())
    with serve(slow_to_connect, ["GetTransactionProof"]) as slow, serve(refuses) as strict:
        with suprabft.Client([slow, strict], timeout=LIMIT) as client:
            with pytest.raises(suprabft.Refused):
                next(client.submit_stream(transactions()))
            has_failed.set()
            for thread in set(threading.enumerate()) - before:
                if thread.name == "suprabft":
                    thread.join(LIMIT)
    assert sent == [b"first"]


def test_an_input_that_exits_ends_the_stream() -> None:
    def transactions() -> Iterator[str]:
        yield "first"
        raise SystemExit

    ended = threading.Event()

    def consume(client: suprabft.Client) -> None:
        with pytest.raises(SystemExit):
            list(client.submit_stream(transactions()))
        ended.set()

    with serve(commit_all) as replica, suprabft.Client(replica, timeout=LIMIT) as client:
        threading.Thread(target=consume, args=[client], daemon=True).start()
        assert ended.wait(LIMIT / 3)
