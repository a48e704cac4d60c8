"""The signal by which Ctrl-C, or an error in one thread, stops the other threads of a call."""

import threading

import numpy as np


class Stop(threading.Event):
    """Once it is set, no kernel starts. One that can run for long also watches its `flag`."""

    def __init__(self) -> None:
        super().__init__()
        self.flag = np.zeros(1, np.int64)

    def set(self) -> None:
        self.flag[0] = 1
        super().set()


#: What a thread outside any pool watches. Nothing sets it.
NEVER = Stop()


class _Watched(threading.local):
    stop = NEVER


watched = _Watched()
