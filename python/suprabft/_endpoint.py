"""Where a replica is, and which token may be sent there."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from ipaddress import ip_address
from typing import Self
from urllib.parse import urlsplit

from suprabft._errors import Setup

DEFAULT_PORTS = {"http": 80, "https": 443}


@dataclass(frozen=True)
class Endpoint:
    scheme: str
    host: str
    port: int

    @classmethod
    def parse(cls, text: str, has_ca: bool) -> Self:
        malformed = Setup(f"the endpoint {text!r} is not like http://host:7100")
        default_scheme = "https" if has_ca else "http"
        try:
            url = urlsplit(text.strip() if "://" in text else f"{default_scheme}://{text.strip()}")
            port = url.port
        except ValueError:
            raise malformed from None
        has_more = url.username is not None or url.path not in ("", "/")
        if url.scheme not in DEFAULT_PORTS or not url.hostname or has_more:
            raise malformed
        return cls(url.scheme, url.hostname, DEFAULT_PORTS[url.scheme] if port is None else port)

    def __str__(self) -> str:
        return f"{self.scheme}://{self.address}"

    @property
    def address(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_tls(self) -> bool:
        return self.scheme == "https"

    @property
    def is_loopback(self) -> bool:
        try:
            return ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"


def assign_tokens(
    endpoints: Sequence[Endpoint], token: str | Mapping[str, str] | None, has_ca: bool
) -> dict[Endpoint, str]:
    """Each token goes to one endpoint, since a replica that gets a token could use it elsewhere."""
    if token is None:
        return {}
    if isinstance(token, Mapping):
        return {Endpoint.parse(url, has_ca): secret for url, secret in token.items()}
    if not isinstance(token, str):
        raise TypeError("give the token as text, or as a dict from endpoint to token")
    if len(endpoints) > 1:
        example = ", ".join(f'"{endpoint}": ...' for endpoint in endpoints)
        raise Setup(f"a token belongs to one endpoint; give each its own: token={{{example}}}")
    return {endpoints[0]: token}


def check_tokens(
    endpoints: Sequence[Endpoint], tokens: Mapping[Endpoint, str], allow_insecure: bool
) -> None:
    for endpoint, token in tokens.items():
        if endpoint not in endpoints:
            known = ", ".join(map(str, endpoints))
            raise Setup(f"there is a token for {endpoint}, but the endpoints are {known}")
        if not isinstance(token, str):
            raise TypeError(f"give the token for {endpoint} as text")
        if not (token.isascii() and token.strip().isprintable()):
            raise Setup(f"the token for {endpoint} may have only printable ASCII characters")
        if not (endpoint.is_tls or endpoint.is_loopback or allow_insecure):
            raise Setup(
                f"the token for {endpoint} would cross the network unencrypted; use https://, "
                "or pass allow_insecure_token=True if that network is private"
            )
