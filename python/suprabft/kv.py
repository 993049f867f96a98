"""The built-in key-value store.

Every operation, reads included, is a transaction, and so all are linearizable. Each call is a new
operation; the client's own retries are not. So after `TimedOut`, look up its `id` before calling
again. Keys and values may be given as text, which is taken as UTF-8.
"""

from collections.abc import Iterator, Sequence

from suprabft import _requests
from suprabft._agreement import Poll, agree
from suprabft._calls import Calls
from suprabft._encoding import as_bytes, decode, optional, sha256, string, tagged, u64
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
from suprabft.v1 import chain_pb2 as pb

__all__ = ["Answer", "Change", "Changes", "Condition", "Entry", "Kv", "Operation", "Page"]

# Of the blocks, a watch wants only the headers.
NO_TRANSACTION = b"suprabft/none\0"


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

        A third of the weight has signed each item. One without changes says how far it has got.
        """
        trust = self._client._require_trust()
        trust.survey(is_urgent=True)
        first = self._client.block().height + 1 if start is None else max(start, 1)
        return self._follow(as_bytes(prefix), first)

    def _follow(self, prefix: bytes, first: int) -> Iterator[Changes]:
        revision = 0
        while True:
            last = self._latest_height(at_least=first)
            while first <= last:
                page = self._page(prefix, first, last, revision)
                first = page.through + 1
                revision = page.changes[-1].revision if page.changes else revision
                yield page

    def _latest_height(self, at_least: int) -> int:
        """It skips the blocks between, since a busy chain makes them faster than it can check."""
        latest = self._client.block().height
        if latest >= at_least:
            return latest
        return next(self._client.subscribe(at_least, prefix=NO_TRANSACTION)).height

    def _page(self, prefix: bytes, first: int, last: int, revision: int) -> Changes:
        request = pb.GetChangesRequest(prefix=prefix, to=last, after_revision=revision)
        setattr(request, "from", first)
        question = string(prefix) + u64(first) + u64(last) + u64(revision)

        def read(said: pb.GetChangesResponse) -> tuple[Changes, bytes]:
            digest = sha256(tagged("kv-changes", question + string(said.page)))
            return decode(said.page, _requests.read_changes), digest

        poll = Poll("GetChanges", request, pb.GetChangesResponse, "outcomes", read)
        return agree(self._client._require_trust(), poll)
