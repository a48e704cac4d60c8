"""The signal by which Ctrl-C, or an error in one thread, stops the other threads of a call."""

import threading

#: What a thread outside any pool watches. Nothing sets it.
NEVER = threading.Event()


class _Watched(threading.local):
    #: Once it is set, no kernel starts.
    stop = NEVER


watched = _Watched()
