"""The items of a block's lists of deliveries and outcomes. Each covers a run of transactions."""

from bisect import bisect_right
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby

from suprabft._encoding import Reader, u32


@dataclass(frozen=True, slots=True)
class DeliveryRun:
    """Transactions that follow each other in one batch, and are all delivered."""

    batch: int
    position: int
    """The first transaction's, in the batch."""
    index: int
    """The first transaction's, among those that the block delivers."""
    count: int

    @staticmethod
    def read(reader: Reader) -> "DeliveryRun":
        return DeliveryRun(reader.u32(), reader.u32(), reader.u32(), reader.u32())

    def encoding(self) -> bytes:
        return u32(self.batch) + u32(self.position) + u32(self.index) + u32(self.count)


@dataclass(frozen=True, slots=True)
class OutcomeRun:
    """One transaction's outcome, or the empty successes of several in a row."""

    index: int
    count: int
    failed: bool
    data: bytes

    @staticmethod
    def read(reader: Reader) -> "OutcomeRun":
        return OutcomeRun(reader.u32(), reader.u32(), reader.flag(), reader.string())


def delivery_runs(counts: Iterable[int], skipped: Container[int]) -> list[DeliveryRun]:
    """`counts` has each batch's transactions, and `skipped` has positions in the whole block."""
    runs = []
    start = index = 0
    for batch, length in enumerate(counts):
        position = 0
        for is_skipped, group in groupby(at in skipped for at in range(start, start + length)):
            count = sum(1 for _ in group)
            if not is_skipped:
                runs.append(DeliveryRun(batch, position, index, count))
                index += count
            position += count
        start += length
    return runs


def find_index(runs: Sequence[DeliveryRun], batch: int, position: int) -> int | None:
    """Of the transaction at `position` in that `batch`, if one of the runs has it."""
    after = bisect_right(runs, (batch, position), key=lambda run: (run.batch, run.position))
    if after == 0:
        return None
    run = runs[after - 1]
    offset = position - run.position
    return run.index + offset if run.batch == batch and offset < run.count else None


def find_outcome(runs: Sequence[OutcomeRun], index: int) -> OutcomeRun | None:
    after = bisect_right(runs, index, key=lambda run: run.index)
    if after == 0:
        return None
    run = runs[after - 1]
    return run if index - run.index < run.count else None
