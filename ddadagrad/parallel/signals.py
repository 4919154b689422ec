"""Turn SIGTERM, SIGUSR1 and Ctrl-C into a request to stop, on which the ranks can then agree.

A signal reaches the ranks at different times, or reaches only some. So the handler just records
it, and the solver polls `stop_requested` where it can write a checkpoint. Nothing here
communicates.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_SIGNALS = [number for number in signal.Signals if number.name in ("SIGTERM", "SIGUSR1", "SIGINT")]
# The signals that have arrived while they were deferred.
_received: list[int] = []
# The signals that end the process at once for now, and that `defer_from_now` will defer.
_fatal: list[int] = []


def _record(number: int, _: Any) -> None:
    # Someone who presses Ctrl-C a second time does not want to wait for a checkpoint.
    if number == signal.SIGINT and number in _received:
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)
    _received.append(number)


def _in_main_thread() -> bool:
    """Python lets only the main thread install signal handlers."""
    return threading.current_thread() is threading.main_thread()


def _are_deferred() -> bool:
    return signal.getsignal(signal.SIGTERM) is _record


def defer_from_now() -> None:
    """Defer the signals that `ending_on_signals` has left fatal so far."""
    while _fatal:
        signal.signal(_fatal.pop(), _record)


def stop_requested() -> bool:
    """Say whether this rank has had a deferred signal. From this call on, all are deferred."""
    defer_from_now()
    return bool(_received)


@contextmanager
def deferring_signals() -> Iterator[None]:
    """Record signals in place of acting on them, and restore the old handlers afterwards.

    It does nothing outside the main thread, or where signals are deferred already.
    """
    if not _in_main_thread() or _are_deferred():
        yield
        return
    old_handlers = {number: signal.signal(number, _record) for number in _SIGNALS}
    try:
        yield
    finally:
        _received.clear()
        _fatal.clear()
        for number, handler in old_handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


@contextmanager
def ending_on_signals(*, defer_sigusr1: bool) -> Iterator[None]:
    """Let signals end the process at once, until `defer_from_now` or the first cycle.

    During set-up there is nothing to save, so there is no reason to wait. With `defer_sigusr1`,
    SIGUSR1 is deferred all along, since a batch job that gets it must leave a checkpoint and be
    requeued.
    """
    with deferring_signals():
        fatal = []
        if _in_main_thread() and _are_deferred():
            fatal = [n for n in _SIGNALS if not (defer_sigusr1 and n.name == "SIGUSR1")]
        for number in fatal:
            signal.signal(number, signal.SIG_DFL)
        _fatal[:] = fatal
        yield
