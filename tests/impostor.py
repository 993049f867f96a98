"""A gRPC server that answers for a replica as a test tells it to."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import grpc

METHODS = ["Submit", "SubmitStream", "GetBlock", "GetReceipts", "GetEpochProofs", "GetOutcomes"]


@contextmanager
def serve(answers: Callable[[str, bytes, grpc.ServicerContext], list[bytes]]) -> Iterator[str]:
    """Yields its endpoint. `answers` gets the name of a method and its request."""

    def handler(method: str) -> Any:
        return grpc.unary_stream_rpc_method_handler(lambda *call: iter(answers(method, *call)))

    service = grpc.method_handlers_generic_handler(
        "suprabft.v1.Chain", {it: handler(it) for it in METHODS}
    )
    server = grpc.server(ThreadPoolExecutor(4), [service])
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    try:
        yield f"http://127.0.0.1:{port}"
    finally:
        server.stop(None)
