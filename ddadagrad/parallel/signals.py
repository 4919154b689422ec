"""Turn SIGTERM, SIGUSR1 and Ctrl-C into a request to stop, on which the ranks can then agree."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)
_received: list[int] = []


def _note(number: int, _: Any) -> None:
    if number == signal.SIGINT and number in _received:  # a second Ctrl-C will not wait
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)
    _received.append(number)


def stop_requested() -> bool:
    """Say whether this rank has had a signal while they were deferred."""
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
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
