"""The connection to one replica, and why a call to it has failed."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import grpc
from google.protobuf.message import Message

from suprabft._channel import Channel
from suprabft._endpoint import Endpoint
from suprabft._errors import Error, NotFound, Pruned, Refused, Restarted, Setup, printable
from suprabft._fork import OPEN_CALLS
from suprabft.v1 import chain_pb2 as pb

M = TypeVar("M", bound=Message)
Metadata = tuple[tuple[str, str], ...]

SERVICE = "/suprabft.v1.Chain/"
OBJECTIONS: dict[grpc.StatusCode, type[Error]] = {
    grpc.StatusCode.NOT_FOUND: NotFound,
    grpc.StatusCode.OUT_OF_RANGE: NotFound,
    grpc.StatusCode.INVALID_ARGUMENT: Refused,
    grpc.StatusCode.FAILED_PRECONDITION: Refused,
}
REJECTIONS = (grpc.StatusCode.UNAUTHENTICATED, grpc.StatusCode.PERMISSION_DENIED)
# What gRPC reports when there is no connection, or when what answers is not gRPC.
NO_ANSWER = (
    grpc.StatusCode.UNAVAILABLE,
    grpc.StatusCode.DEADLINE_EXCEEDED,
    grpc.StatusCode.CANCELLED,
    grpc.StatusCode.INTERNAL,
    grpc.StatusCode.UNKNOWN,
)
# It lacks an id, so a replica refuses it at once, whatever state its disk and its chain are in.
PROBE = pb.GetTransactionProofRequest()


def wall_clock() -> int:
    return time.time_ns() // 1000


@dataclass
class Failure(Exception):
    """One replica has not served one call."""

    reason: str
    denial: Error | None = None
    """It says no. That cannot be proved, so the others are asked too."""
    is_objection: bool = False
    """Its denial is of the request, and not of this client."""
    is_rejection: bool = False
    """Its denial is of this client's token."""
    is_unreachable: bool = False
    may_be_taken: bool = False
    code: grpc.StatusCode | None = None


class Replica:
    """Deadlines are by `time.monotonic`."""

    def __init__(
        self, endpoint: Endpoint, channel: Channel, token: str | None, metadata: Metadata
    ) -> None:
        self._channel = channel
        self._has_token = token is not None
        self._metadata = metadata
        if token is not None:
            self._metadata += (("authorization", f"Bearer {token.strip()}"),)
        self._is_connected = False
        self._is_client_port = False
        self.endpoint = endpoint
        self.lie: str | None = None
        self.clock_offset = 0
        """How many microseconds its clock is ahead, once it has refused a transaction for that."""

    def close(self) -> None:
        self._channel.close()

    def call(self, method: str, request: Message, answer: type[M], deadline: float) -> M:
        call = self._channel.get().unary_unary(
            SERVICE + method, type(request).SerializeToString, answer.FromString
        )
        try:
            with OPEN_CALLS.counted():
                said: M | None = call(request, deadline - time.monotonic(), self._metadata)
        except grpc.RpcError as error:
            raise self.failure(error) from None
        except ValueError:
            raise Setup("the client is closed") from None
        if said is None:
            raise Failure("the replica ended the call without an answer", may_be_taken=True)
        return said

    def open(self, method: str, request: Message, answer: type[M], timeout: float | None) -> Any:
        """Returns gRPC's own iterator, which can be cancelled."""
        call = self._channel.get().unary_stream(
            SERVICE + method, type(request).SerializeToString, answer.FromString
        )
        try:
            return OPEN_CALLS.start(partial(call, request, timeout, self._metadata))
        except ValueError:
            raise Setup("the client is closed") from None

    def stream(
        self, method: str, request: Message, answer: type[M], deadline: float
    ) -> Iterator[M]:
        call = self.open(method, request, answer, deadline - time.monotonic())
        try:
            yield from self.answers(call)
        finally:
            call.cancel()

    def answers(self, call: Iterator[M]) -> Iterator[M]:
        """Those of a call from `open`, which stays open if the caller stops early."""
        try:
            while (answer := next(call, None)) is not None:
                yield answer
        except grpc.RpcError as error:
            raise self.failure(error) from None

    def require_connection(self, deadline: float) -> None:
        """Tries a harmless call, unless the last call was answered.

        gRPC gives the same status for a call that it could not send as for one that a replica has
        taken and then dropped. Only the failure of this probe shows that nothing was sent.
        """
        self._channel.require_usable()
        if self._is_connected:
            return
        try:
            self.call("GetTransactionProof", PROBE, pb.GetTransactionProofResponse, deadline)
        except Failure as failure:
            if failure.code in NO_ANSWER:
                raise Failure(failure.reason, is_unreachable=True) from None
            # A gateway may pass on only some methods, so the real call decides.
            self._is_client_port |= failure.code != grpc.StatusCode.UNIMPLEMENTED
        self._is_connected = True

    def sending(self, first_sent: int, is_retry: bool) -> pb.Sending:
        return pb.Sending(first_sent=max(0, first_sent + self.clock_offset), is_retry=is_retry)

    def failure(self, error: grpc.RpcError) -> Failure:
        code = error.code()
        reason = printable(error.details() or str(code))
        metadata = {it.key: str(it.value) for it in error.trailing_metadata() or ()}
        if metadata.get("suprabft-clock", "").isdecimal():
            self.clock_offset = min(int(metadata["suprabft-clock"][:20]), 1 << 62) - wall_clock()
            return Failure(reason)
        if metadata.get("suprabft-outdated") == "client":
            return Failure(reason, Restarted(reason))
        if "suprabft-earliest-height" in metadata:
            return Failure(reason, Pruned(reason))
        if "suprabft-outdated" in metadata:
            return Failure(reason, Refused(reason))
        if code in REJECTIONS:
            what = "rejected the token" if self._has_token else "needs a token"
            reason = f"the replica at {self.endpoint} {what}: {reason}"
            return Failure(reason, Refused(reason), is_rejection=True)
        if code in OBJECTIONS:
            return Failure(reason, OBJECTIONS[code](reason), is_objection=True)
        self._is_connected = False
        if code == grpc.StatusCode.UNIMPLEMENTED and not self._is_client_port:
            return Failure(f"it is not a client port: {reason}", is_unreachable=True, code=code)
        return Failure(reason, may_be_taken=True, code=code)
