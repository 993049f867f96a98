"""Which batches a block delivers, on a chain that has or had a replay window."""

from dataclasses import dataclass, replace

from suprabft._values import BatchHeader

MICROS_PER_MILLI = 1000


@dataclass(frozen=True)
class Windows:
    """As of one block. Times are in microseconds."""

    forgets: bool = False
    in_effect: int | None = None
    """The last window that has taken full effect."""
    shortened_in: int = 0
    """Batches of earlier epochs than this were taken under a longer window, or none."""
    expired_until: int = 0
    too_late: int | None = None

    def at(self, epoch: int, began: int, window_ms: int | None, time: int) -> "Windows":
        """For a block of this `time`, if these are what earlier epochs have left to its own."""
        if window_ms is None:
            return replace(self, in_effect=None, too_late=None)
        window = window_ms * MICROS_PER_MILLI
        in_effect, shortened_in = self.in_effect, self.shortened_in
        if self.in_effect is not None and window >= self.in_effect:
            in_effect = window
        elif time >= began + window // 2:
            in_effect, shortened_in = window, epoch
        expired_until = max(self.expired_until, time - window // 2)
        return Windows(True, in_effect, shortened_in, expired_until, time + window // 8)

    def admit(self, batch: BatchHeader) -> bool:
        if not self.forgets:
            return True
        is_early = self.too_late is None or batch.time < self.too_late
        return is_early and batch.time > self.expired_until and batch.epoch >= self.shortened_in
