"""A gRPC server that answers for a replica as a test tells it to."""

import socket
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import grpc

METHODS = ["Submit", "SubmitStream", "GetBlock", "GetReceipts", "GetEpochProofs", "GetTransaction"]
Answers = Callable[[str, bytes, grpc.ServicerContext], Iterable[bytes]]


@contextmanager
def serve(answers: Answers, methods: Iterable[str] = METHODS) -> Iterator[str]:
    """Yields its endpoint. `answers` gets the name of a method and its request."""

    def handler(method: str) -> Any:
        return grpc.unary_stream_rpc_method_handler(lambda *call: iter(answers(method, *call)))

    service = grpc.method_handlers_generic_handler(
        "suprabft.v1.Chain", {it: handler(it) for it in methods}
    )
    server = grpc.server(ThreadPoolExecutor(4), [service])
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    try:
        yield f"http://127.0.0.1:{port}"
    finally:
        server.stop(None)


@contextmanager
def stopped() -> Iterator[str]:
    """Yields an endpoint that refuses every connection."""
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{unused.getsockname()[1]}"


def off_loopback(endpoint: str) -> str:
    """The same listener on this machine, by an address that a client does not count as loopback."""
    return endpoint.replace("127.0.0.1", "0.0.0.0")
