"""The gRPC channel to one endpoint: its TLS, and where it departs from gRPC's defaults."""

import os
from functools import partial

import grpc

from suprabft._endpoint import Endpoint
from suprabft._errors import Setup
from suprabft._fork import OPEN_CALLS

MAX_CA_BYTES = 16 << 20
PING_INTERVAL_MS = 2000
# In seconds. Between these two, a ping gets half of the client's timeout.
SHORTEST_PING_TIMEOUT, LONGEST_PING_TIMEOUT = 4, 60
# `grpc.min_reconnect_backoff_ms` stays at its 20 s: despite its name, it limits each handshake.
OPTIONS = [
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
    # By default, a replica that comes back at another address is not looked up again for 30 s.
    ("grpc.dns_min_time_between_resolutions_ms", 1000),
    ("grpc.use_local_subchannel_pool", 1),
    # A proxy named in the environment would get even the calls to loopback, with their tokens.
    ("grpc.enable_http_proxy", 0),
    ("grpc.address_http_proxy_enabled_addresses", ""),
    # Without pings, gRPC keeps using a connection that a firewall has silently dropped.
    ("grpc.keepalive_time_ms", PING_INTERVAL_MS),
]


def read_ca(path: str | os.PathLike[str]) -> bytes:
    try:
        with open(path, "rb") as file:
            pem = file.read(MAX_CA_BYTES + 1)
    except OSError as why:
        raise Setup(f"cannot read the certificates: {why}") from None
    # gRPC would accept any bytes here, and then fail each connection.
    if len(pem) > MAX_CA_BYTES or b"CERTIFICATE-----" not in pem:
        raise Setup(f"{os.fspath(path)!r} is not a file of PEM certificates; check the path")
    return pem


def open_channel(endpoint: Endpoint, ca: bytes | None, timeout: float) -> grpc.Channel:
    # A ping waits behind what is being sent, which on a slow link may take long.
    ping_timeout = min(max(timeout / 2, SHORTEST_PING_TIMEOUT), LONGEST_PING_TIMEOUT)
    # gRPC documents `grpc.keepalive_timeout_ms` for this, but only this one ends the connection.
    options = [*OPTIONS, ("grpc.http2.ping_timeout_ms", round(ping_timeout * 1000))]
    # Without `dns:`, gRPC would take a host named `unix` or `dns` for a kind of address.
    target = f"dns:///{endpoint.address}"
    if endpoint.is_tls:
        return grpc.secure_channel(target, grpc.ssl_channel_credentials(ca), options)
    return grpc.insecure_channel(target, options)


class Channel:
    """One gRPC channel for each process, since one inherited through `fork` may hang forever."""

    def __init__(self, endpoint: Endpoint, ca: bytes | None, timeout: float) -> None:
        self._open = partial(open_channel, endpoint, ca, timeout)
        OPEN_CALLS.require_usable()
        self._by_process = {os.getpid(): self._open()}
        self._is_closed = False

    def require_usable(self) -> None:
        if self._is_closed:
            raise Setup("the client is closed")
        OPEN_CALLS.require_usable()

    def get(self) -> grpc.Channel:
        self.require_usable()
        process = os.getpid()
        # Of two threads that get here together, both use the first one's channel.
        return self._by_process.get(process) or self._by_process.setdefault(process, self._open())

    def close(self) -> None:
        self._is_closed = True
        if channel := self._by_process.get(os.getpid()):
            channel.close()
