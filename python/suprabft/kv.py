"""The built-in key-value store.

Every operation, reads included, is a transaction, and so all are linearizable. Each call is a new
operation; the client's own retries are not. So after `TimedOut`, look up its `id` before calling
again. Keys and values may be given as text, which is taken as UTF-8.
"""

from collections.abc import Iterator, Sequence

from suprabft import _requests
from suprabft._calls import Calls
from suprabft._encoding import as_bytes, optional
from suprabft._feed import Follower
from suprabft._requests import (
    Answer,
    Change,
    Changes,
    Condition,
    Data,
    Entry,
    Operation,
    Page,
    field,
)
from suprabft._watch import Watch

__all__ = ["Answer", "Change", "Changes", "Condition", "Entry", "Kv", "Operation", "Page"]


class Kv:
    def __init__(self, client: Calls) -> None:
        self._client = client

    def _run(self, command: bytes) -> Answer:
        return _requests.read_answer(self._client.execute(_requests.command(command)))

    def put(self, key: Data, value: Data, ttl: float | None = None) -> None:
        """With `ttl`, the key goes after so many seconds of block time."""
        if ttl is None:
            self._run(_requests.PUT + field(key) + field(value))
        else:
            self.transact(then=[Operation.put(key, value, ttl)])

    def get(self, key: Data) -> bytes | None:
        return _requests.found_value(self._run(_requests.GET + field(key)))

    def get_local(self, key: Data) -> bytes | None:
        """From one replica, without a transaction. It may be stale and is not verified."""
        outcome = self._client.query(_requests.command(_requests.GET + field(key)))
        return _requests.found_value(_requests.read_answer(outcome))

    def delete(self, key: Data) -> bytes | None:
        """Returns the value that the key had."""
        return _requests.found_value(self._run(_requests.DELETE + field(key)))

    def compare_and_swap(self, key: Data, old: Data | None, new: Data) -> bool:
        """Sets the key if it has the value `old`, where `None` means that it has none."""
        expected = optional(None if old is None else field(old))
        return self._run(_requests.SWAP + field(key) + expected + field(new)).ok

    def transact(
        self,
        when: Sequence[Condition] = (),
        then: Sequence[Operation] = (),
        otherwise: Sequence[Operation] = (),
    ) -> Answer:
        """Tests the conditions, and does all of one branch, with nothing in between."""
        outcome = self._client.execute(_requests.transaction(when, then, otherwise))
        return _requests.read_answer(outcome)

    def entry(self, key: Data) -> Entry | None:
        """As `get`, with the revision and the expiry."""
        return next(iter(self.transact(then=[Operation.get(key)]).results[0].entries), None)

    def list(
        self, prefix: Data = b"", page_size: int = _requests.MAX_PAGE_ENTRIES
    ) -> Iterator[Entry]:
        """In order of key. Each page is one transaction, so keys may change between two."""
        after = None
        while True:
            page = self.transact(then=[Operation.list(prefix, after, page_size)]).results[0]
            yield from page.entries
            if not page.more:
                return
            after = page.entries[-1].key

    def watch(self, prefix: Data = b"", start: int | None = None) -> Iterator[Changes]:
        """Every change to the keys with `prefix`, from the height `start` or else from now on.

        There is an item for each block, with a proof that it leaves nothing out.
        """
        trust = self._client._require_trust()
        feed = Watch(trust, as_bytes(prefix))
        first = self._client.block().height + 1 if start is None else max(start, 1)
        return Follower(trust.replicas, feed, first).items()
