"""Runs a job on local threads or on a cluster, with a progress bar on a terminal."""

import contextlib
import logging
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import click

from xmoments._storage.reading import require_extra

_CONNECT_SECONDS = 5


@contextlib.contextmanager
def scheduled(workers: int | None, address: str | None) -> Iterator[Any]:
    """Make Dask compute on so many local processes, at a scheduler, or else on threads.

    Yields the client, if there is one.
    """
    if workers and address:
        raise ValueError("give --workers or --scheduler, not both")
    client = None
    with contextlib.ExitStack() as stack:
        if workers or address:
            require_extra("distributed", "--workers" if workers else "--scheduler")
            client = stack.enter_context(_client(address or stack.enter_context(_cluster(workers))))
            if workers:
                client.run(_quieten_worker)
        elif sys.stderr.isatty():
            from dask.diagnostics import ProgressBar

            stack.enter_context(ProgressBar(minimum=0.2, out=sys.stderr))
        yield client


def progress(items: Sequence[Any], label: str) -> Any:
    """Return a context that yields the items, with a bar on a terminal if there are several."""
    hidden = len(items) < 2 or not sys.stderr.isatty()
    return click.progressbar(items, label=label, show_pos=True, file=sys.stderr, hidden=hidden)


def hide_warnings() -> None:
    """Libraries remark on quirks of files that they do read, and some reset the filters."""
    if not sys.warnoptions:
        warnings.showwarning = lambda *args, **kwargs: None
        warnings.simplefilter("ignore")


def _quieten_worker() -> None:
    hide_warnings()
    # A terminal sends Ctrl-C to the workers too, and each would print a traceback.
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _cluster(workers: int | None) -> Any:
    import distributed

    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        # A task's error reaches the user once, through the client.
        silence_logs=logging.CRITICAL + 1,
    )


def _client(address: Any) -> Any:
    import distributed

    class Watched(distributed.Client):  # type: ignore[misc]
        """Dask's own progress bar is silent under a client."""

        def get(self, *args: Any, **kwargs: Any) -> Any:
            futures = super().get(*args, **kwargs | {"sync": False})
            with contextlib.redirect_stdout(sys.stderr):
                distributed.progress(futures, notebook=False)
            return self.gather(futures)

    for name in "distributed", "asyncio", "tornado":
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    kind = Watched if sys.stderr.isatty() else distributed.Client
    try:
        return kind(address, timeout=_CONNECT_SECONDS if isinstance(address, str) else 60)
    except (OSError, ValueError) as error:
        raise ValueError(f"can't reach a scheduler at {address!r}: {error}") from None
