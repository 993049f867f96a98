"""The connection to one replica, and why a call to it has failed."""

import time
from collections.abc import Iterator
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, TypeVar
from urllib.parse import urlsplit

import grpc
from google.protobuf.message import Message

from suprabft._errors import Error, NotFound, Pruned, Refused, Restarted, Setup, printable
from suprabft.v1 import chain_pb2 as pb

M = TypeVar("M", bound=Message)
Metadata = tuple[tuple[str, str], ...]

SERVICE = "/suprabft.v1.Chain/"
OPTIONS = [
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.min_reconnect_backoff_ms", 1000),
    ("grpc.max_reconnect_backoff_ms", 1000),
    ("grpc.use_local_subchannel_pool", 1),
]
# gRPC's words for it. A replica can say them too, so they say nothing of a submission.
NO_CONNECTION = ("failed to connect to all addresses", "DNS resolution failed", "errors resolving")
OBJECTIONS: dict[grpc.StatusCode, type[Error]] = {
    grpc.StatusCode.NOT_FOUND: NotFound,
    grpc.StatusCode.OUT_OF_RANGE: NotFound,
    grpc.StatusCode.INVALID_ARGUMENT: Refused,
    grpc.StatusCode.FAILED_PRECONDITION: Refused,
}
BARRED = (grpc.StatusCode.UNAUTHENTICATED, grpc.StatusCode.PERMISSION_DENIED)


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
    is_unreachable: bool = False
    may_be_taken: bool = False


class Replica:
    def __init__(self, endpoint: str, metadata: Metadata, ca: bytes | None) -> None:
        url = urlsplit(endpoint if "://" in endpoint else f"http://{endpoint}")
        if url.scheme not in ("http", "https") or not url.hostname or url.path not in ("", "/"):
            raise Setup(f"the endpoint {endpoint!r} is not like http://host:7100")
        if url.scheme == "https":
            credentials = grpc.ssl_channel_credentials(ca)
            self._channel = grpc.secure_channel(url.netloc, credentials, OPTIONS)
        else:
            self._channel = grpc.insecure_channel(url.netloc, OPTIONS)
        self._metadata = metadata
        self._has_answered = False
        self.endpoint = endpoint
        self.lie: str | None = None
        self.clock_offset = 0
        """How many microseconds its clock is ahead, once it has refused a transaction for that."""

    def close(self) -> None:
        self._channel.close()

    def call(
        self,
        method: str,
        request: Message,
        answer: type[M],
        timeout: float,
        until: Future[None] | None = None,
    ) -> M:
        """It is cancelled once `until` is done."""
        call = self._channel.unary_unary(
            SERVICE + method, type(request).SerializeToString, answer.FromString
        )
        try:
            if until is None:
                return call(request, timeout=timeout, metadata=self._metadata)
            pending = call.future(request, timeout=timeout, metadata=self._metadata)
            until.add_done_callback(lambda _: pending.cancel())
            return pending.result()
        except grpc.FutureCancelledError:
            raise Failure("its answer is no longer wanted") from None
        except grpc.RpcError as error:
            raise self.failure(error) from None
        except ValueError:
            raise Setup("the client is closed") from None

    def open(self, method: str, request: Message, answer: type[M], timeout: float | None) -> Any:
        """Returns gRPC's own iterator, which can be cancelled."""
        call = self._channel.unary_stream(
            SERVICE + method, type(request).SerializeToString, answer.FromString
        )
        try:
            return call(request, timeout=timeout, metadata=self._metadata)
        except ValueError:
            raise Setup("the client is closed") from None

    def stream(self, method: str, request: Message, answer: type[M], timeout: float) -> Iterator[M]:
        call = self.open(method, request, answer, timeout)
        try:
            yield from call
        except grpc.RpcError as error:
            raise self.failure(error) from None
        finally:
            call.cancel()

    def require_connection(self, timeout: float) -> None:
        """Tries a harmless call first, so that a replica that is down is sent nothing."""
        if self._has_answered:
            return
        deadline = time.monotonic() + timeout
        try:
            self.call("GetCommitProof", pb.GetCommitProofRequest(height=0), pb.Proof, timeout)
        except Failure as failure:
            if failure.is_unreachable or time.monotonic() >= deadline:
                raise Failure(failure.reason, is_unreachable=True) from None
        self._has_answered = True

    def sending(self, first_sent: int, is_retry: bool) -> pb.Sending:
        return pb.Sending(first_sent=max(0, first_sent + self.clock_offset), is_retry=is_retry)

    def failure(self, error: grpc.RpcError) -> Failure:
        reason = printable(error.details() or str(error.code()))
        metadata = {it.key: str(it.value) for it in error.trailing_metadata() or ()}
        if metadata.get("suprabft-clock", "").isdecimal():
            self.clock_offset = min(int(metadata["suprabft-clock"][:20]), 1 << 62) - wall_clock()
            return Failure(reason)
        if metadata.get("suprabft-outdated") == "client":
            return Failure(reason, Restarted(reason))
        if "suprabft-earliest-height" in metadata:
            return Failure(reason, Pruned(reason))
        if error.code() in BARRED or "suprabft-outdated" in metadata:
            return Failure(reason, Refused(reason))
        if error.code() in OBJECTIONS:
            return Failure(reason, OBJECTIONS[error.code()](reason), is_objection=True)
        self._has_answered = False
        return Failure(reason, is_unreachable=reason.startswith(NO_CONNECTION), may_be_taken=True)
