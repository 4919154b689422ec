"""Turn SIGTERM, SIGUSR1 and Ctrl-C into a request to stop, on which the ranks can then agree."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_SIGNALS = [number for number in signal.Signals if number.name in ("SIGTERM", "SIGUSR1", "SIGINT")]
_received: list[int] = []
_fatal: list[int] = []


def _note(number: int, _: Any) -> None:
    if number == signal.SIGINT and number in _received:  # a second Ctrl-C will not wait
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)
    _received.append(number)


def defer_from_now() -> None:
    """End the time in which signals are fatal."""
    while _fatal:
        signal.signal(_fatal.pop(), _note)


def stop_requested() -> bool:
    """Say whether this rank has had a signal while they were deferred."""
    defer_from_now()
    return bool(_received)


@contextmanager
def deferring_signals() -> Iterator[None]:
    """Note signals in place of acting on them. Only the main thread can."""
    elsewhere = threading.current_thread() is not threading.main_thread()
    if elsewhere or signal.getsignal(signal.SIGTERM) is _note:
        yield
        return
    before = {number: signal.signal(number, _note) for number in _SIGNALS}
    try:
        yield
    finally:
        _received.clear()
        _fatal.clear()
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


@contextmanager
def ending_on_signals(*, but_user_signal: bool) -> Iterator[None]:
    """Let signals end the process at once, until `defer_from_now` or the first cycle.

    Set-up has nothing to save. SIGUSR1 may be deferred all along, since a batch job that gets it
    must leave a checkpoint and be requeued.
    """
    with deferring_signals():
        ours = signal.getsignal(signal.SIGTERM) is _note
        ours &= threading.current_thread() is threading.main_thread()
        fatal = [n for n in _SIGNALS if ours and not (but_user_signal and n.name == "SIGUSR1")]
        for number in fatal:
            signal.signal(number, signal.SIG_DFL)
        _fatal[:] = fatal
        yield
