"""Finishes a short step before Ctrl-C takes effect."""

import threading
from collections.abc import Callable
from typing import Any, TypeVar

R = TypeVar("R")


def uninterrupted(step: Callable[..., R], *args: Any) -> R:
    """Run a step to its end, and only then raise any interrupt that came meanwhile.

    An interrupt inside a library can leave one of its locks held for good. Python delivers
    signals to the main thread alone, so the step runs in another.
    """
    if threading.current_thread() is not threading.main_thread():
        return step(*args)
    claim, running = threading.Lock(), threading.Lock()
    running.acquire()
    results: list[R] = []
    errors: list[BaseException] = []
    ended = threading.Event()

    def run() -> None:
        if claim.acquire(blocking=False):  # an interrupted start is repeated
            try:
                results.append(step(*args))
            except BaseException as error:
                errors.append(error)
            ended.set()
            running.release()

    while not ended.is_set():
        try:
            threading.Thread(target=run, name="xmoments-file").start()
            running.acquire()
        except KeyboardInterrupt as interrupt:
            errors.insert(0, interrupt)
    if errors:
        raise errors[0]
    return results[0]
