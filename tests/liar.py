"""A proxy before a real replica, which passes on the truth until a test gives it a forgery."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import grpc
from google.protobuf.message import Message
from impostor import serve
from suprabft.v1 import chain_pb2 as pb

METHODS = [method.name for method in pb.DESCRIPTOR.services_by_name["Chain"].methods]


class Liar:
    endpoint: str

    def __init__(self, upstream: grpc.Channel) -> None:
        self._upstream = upstream
        self._forgeries: dict[str, list[bytes]] = {}
        self.passed_on: dict[str, list[bytes]] = {}
        """The replica's answers to the latest call of each method."""

    def forge(self, method: str, answers: Sequence[Message]) -> None:
        self._forgeries = {method: [answer.SerializeToString() for answer in answers]}

    def tell_the_truth(self) -> None:
        self._forgeries = {}

    def answers(
        self, method: str, request: bytes, context: grpc.ServicerContext
    ) -> Iterator[bytes]:
        if method in self._forgeries:
            yield from self._forgeries[method]
            return
        forward: grpc.UnaryStreamMultiCallable[bytes, bytes]
        forward = self._upstream.unary_stream(f"/suprabft.v1.Chain/{method}")
        call = forward(request)

        def cancel() -> None:
            call.cancel()

        if not context.add_callback(cancel):
            cancel()
        answers = self.passed_on[method] = []
        try:
            for answer in call:
                answers.append(answer)
                yield answer
        except grpc.RpcError as error:
            context.abort(error.code(), error.details() or "")


@contextmanager
def liar_before(endpoint: str) -> Iterator[Liar]:
    direct = [("grpc.enable_http_proxy", 0)]
    with grpc.insecure_channel(endpoint.removeprefix("http://"), direct) as upstream:
        liar = Liar(upstream)
        with serve(liar.answers, METHODS) as liar.endpoint:
            yield liar
