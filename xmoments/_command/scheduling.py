"""Runs a job on local threads or on a cluster, with a progress bar on a terminal."""

import contextlib
import importlib.util
import logging
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from typing import Any

import click

_CONNECT_SECONDS, _WATCH_SECONDS = 5, 2.0


@contextlib.contextmanager
def scheduled(workers: int | None = None, address: str | None = None) -> Iterator[None]:
    """Make Dask compute on so many local processes, at a scheduler, or else on threads."""
    if workers and address:
        raise ValueError("give --workers or --scheduler, not both")
    with contextlib.ExitStack() as stack:
        if (workers or address) and importlib.util.find_spec("distributed") is None:
            raise ImportError(
                "a cluster needs the extra 'distributed': in a clone of xmoments, run "
                'pip install ".[distributed]"'
            )
        if workers:
            client = stack.enter_context(_client(stack.enter_context(_cluster(workers))))
            client.run(_quieten_worker)
        elif address:
            client, done = stack.enter_context(_client(address)), threading.Event()
            threading.Thread(target=_watch, args=(client, done), daemon=True).start()
            stack.callback(done.set)
        elif sys.stderr.isatty():
            from dask.diagnostics import ProgressBar

            stack.enter_context(ProgressBar(minimum=0.2, out=sys.stderr))
        yield


def _watch(client: Any, done: threading.Event) -> None:
    """Say so whenever the cluster is left without workers. One may yet join, so the job waits."""
    had_workers = True
    with contextlib.suppress(Exception):  # the job itself reports a scheduler that is gone
        while not done.wait(_WATCH_SECONDS):
            has_workers = bool(client.nthreads())
            if had_workers and not has_workers:
                click.echo("xmoments: waiting for a worker; the scheduler has none", err=True)
            had_workers = has_workers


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
