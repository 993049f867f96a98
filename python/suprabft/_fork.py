"""Keeping gRPC usable across a `fork`, and refusing calls in a child where it is not.

gRPC prepares for a fork only if no call is open, or if its own fork support is turned on.
Otherwise the child shares the parent's poller, and its calls may hang or crash.
"""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from suprabft._errors import Setup

HAS_FORK_SUPPORT = os.environ.get("GRPC_ENABLE_FORK_SUPPORT", "").lower() in ("1", "true", "yes")
# How long a fork waits for calls to end, such as those that were just cancelled.
FORK_WAIT = 0.25


class OpenCalls:
    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._count = 0
        self._was_forked_in_a_call = False

    def require_usable(self) -> None:
        if self._was_forked_in_a_call:
            raise Setup(
                "this process was forked during a call or subscription, which gRPC does not "
                "survive; fork earlier, use multiprocessing's spawn method, or set "
                "GRPC_ENABLE_FORK_SUPPORT=1"
            )

    @contextmanager
    def counted(self) -> Iterator[None]:
        """Around a call that blocks until it has ended."""
        self._add(1)
        try:
            yield
        finally:
            self._add(-1)

    def start(self, begin: Callable[[], Any]) -> Any:
        """For a call that goes on after `begin` has returned it."""
        with self.counted():
            call = begin()
            self._add(1)
            if not call.add_callback(lambda: self._add(-1)):
                self._add(-1)
            return call

    def _add(self, calls: int) -> None:
        with self._changed:
            self._count += calls
            self._changed.notify_all()

    def before_fork(self) -> None:
        self._changed.acquire()
        self._changed.wait_for(lambda: self._count == 0, FORK_WAIT)

    def in_parent(self) -> None:
        self._changed.release()

    def in_child(self) -> None:
        self._was_forked_in_a_call |= self._count > 0
        self._changed, self._count = threading.Condition(), 0


OPEN_CALLS = OpenCalls()
if hasattr(os, "register_at_fork") and not HAS_FORK_SUPPORT:
    os.register_at_fork(
        before=OPEN_CALLS.before_fork,
        after_in_parent=OPEN_CALLS.in_parent,
        after_in_child=OPEN_CALLS.in_child,
    )
