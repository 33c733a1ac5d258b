"""Signals that stop a run, let through only where work can be dropped without harm."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any, Self


class Stopped(KeyboardInterrupt):
    """A signal ended the run. As an interrupt, it also ends the sweep that the run is part of."""

    def __init__(self, number: int = signal.SIGINT, message: str = "Stopped.") -> None:
        super().__init__(number, message)
        self.signal, self.message = number, message


class Signals:
    """While entered, a signal is held back until `interruptible` work.

    Under submitit, SIGTERM stays submitit's, and its signal to requeue is passed on at the exit.
    """

    def __init__(self) -> None:
        self._received: int | None = None
        self._is_open = False
        self._previous: dict[int, Any] = {}
        self._requeue = _requeue_signal()

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in {signal.SIGINT, self._requeue or signal.SIGTERM}:
                self._previous[number] = signal.signal(number, self._receive)
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)
        if self._requeue is not None and self._received == self._requeue:
            signal.raise_signal(self._requeue)
        if error is None:
            self._raise_if_received()

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """Raise `Stopped` as soon as there is a signal."""
        self._is_open = True
        try:
            self._raise_if_received()
            yield
        finally:
            self._is_open = False

    def _receive(self, number: int, _: FrameType | None) -> None:
        self._received = number
        if self._is_open:
            self._raise_if_received()

    def _raise_if_received(self) -> None:
        if self._received is not None:
            self._is_open = False
            raise Stopped(self._received)


def _requeue_signal() -> int | None:
    """The signal that submitit listens for, in a job that it runs."""
    number = getattr(signal, f"SIG{os.environ.get('SUBMITIT_PREEMPT_SIGNAL', 'USR2')}", None)
    is_handled = number is not None and callable(signal.getsignal(number))
    return number if is_handled and "SUBMITIT_EXECUTOR" in os.environ else None
