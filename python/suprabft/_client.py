"""The client as users see it."""

from suprabft._calls import Calls
from suprabft.kv import Kv


class Client(Calls):
    """It may be shared between threads. Each call tries for `timeout` seconds."""

    @property
    def kv(self) -> Kv:
        """The key-value store of a chain that runs the default application."""
        return Kv(self)
