"""What can go wrong for a client."""

MAX_QUOTED_CHARACTERS = 1000


class Error(Exception):
    """After `TimedOut` or `Lied`, what was submitted may still take effect."""


class Setup(Error):
    """An endpoint, token or file given to the client is unusable."""


class Refused(Error):
    """The request will never succeed as it is."""


class NotFound(Error):
    """There is no such block or transaction."""


class Unreachable(Error):
    """No replica could be reached, so nothing was sent."""

    def __str__(self) -> str:
        return f"nothing was sent, since {super().__str__()}"


class TimedOut(Error):
    """The outcome is unknown. Submitting the same bytes again is safe, within a replay window."""

    id: bytes | None = None
    """That of the transaction, if one was submitted."""


class Lied(Error):
    """No replica is left that has not been caught lying."""


class InvalidProof(Error):
    """A proof does not hold under the genesis file."""


class Restarted(Error):
    """The operators have recovered the chain. Get their new genesis file."""


class Pruned(Error):
    """Every replica that answered has pruned it. A submission was delivered earlier."""


class Failed(Error):
    """The transaction has committed, or the query was asked, and the application has failed it."""

    verified: bool = False
    """As for an `Outcome`."""


def require(holds: bool, otherwise: str) -> None:
    if not holds:
        raise InvalidProof(otherwise)


def printable(text: str) -> str:
    """A replica may be hostile, and its words end up in terminals."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def excerpt(text: str) -> str:
    """As `printable`, for text that a file or a replica may have made very long."""
    is_cut = len(text) > MAX_QUOTED_CHARACTERS
    return printable(text[:MAX_QUOTED_CHARACTERS]) + ("..." if is_cut else "")
