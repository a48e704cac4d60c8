"""Hands a piece of every block to every strip, without holding the pieces in memory.

Each task chooses where pieces wait when it runs, so a graph may be built before its Client. On a
worker they go through the peer-to-peer rechunking of `distributed`, as an array of objects with a
row for each block. Elsewhere they go to a file that has no name, which nothing can leave behind.
"""

import pickle
import tempfile
import threading
import weakref
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import dask
import numpy as np
from dask.sizeof import sizeof
from dask.task_spec import Task

from xmoments._stats.arithmetic import Array

try:  # The only private names of distributed that we use.
    from distributed import get_worker
    from distributed.shuffle._core import P2PBarrierTask, barrier_key, p2p_barrier
    from distributed.shuffle._rechunk import ArrayRechunkSpec, rechunk_transfer, rechunk_unpack
except ImportError:  # On a cluster the pieces would then all pass through one worker.
    IS_PEER_TO_PEER = False
else:
    IS_PEER_TO_PEER = True

Piece: TypeAlias = dict[str, Array]

#: So many bytes of pieces wait in memory before any go to disk.
HELD_BYTES = 2**26


def barrier(name: str, column: int, senders: Sequence[Task], strips: int) -> Task:
    """Return the task that waits for all the blocks of one column to be sent."""
    token = f"{name}-{column}"
    call = _wait, token, *(task.ref() for task in senders)
    if not IS_PEER_TO_PEER:
        return Task(f"wait-{token}", *call)
    by_block, by_strip = ((1,) * len(senders), (strips,)), ((len(senders),), (1,) * strips)
    spec = ArrayRechunkSpec(id=token, disk=True, new=by_strip, old=by_block)
    return P2PBarrierTask(barrier_key(token), *call, spec=spec)


def send(name: str, column: int, block: int, pieces: Iterable[Piece]) -> Any:
    """Put away a block's piece for each strip, and return a receipt."""
    if not _is_on_worker():
        return _Receipt(name, pieces)
    row = np.fromiter(pieces, object)[None].view(_Pieces)
    return rechunk_transfer(row, f"{name}-{column}", (block, 0))


def receive(name: str, column: int, strip: int, receipts: Any) -> list[Piece]:
    """Return a strip's piece of each block, given what the barrier returned."""
    if _is_on_worker():
        return list(rechunk_unpack(f"{name}-{column}", (0, strip), receipts)[:, 0])
    return [receipt[strip] for receipt in receipts]


def _wait(token: str, *receipts: Any) -> Any:
    return p2p_barrier(token, *receipts) if _is_on_worker() else receipts


def _is_on_worker() -> bool:
    try:
        return IS_PEER_TO_PEER and get_worker() is not None
    except ValueError:
        return False


class _Pieces(np.ndarray):
    """An array of pieces that tells their true size, by which distributed limits its buffers."""


@sizeof.register(_Pieces)  # type: ignore[untyped-decorator]
def _size_of(pieces: _Pieces) -> int:
    return sum(array.nbytes for piece in pieces.flat for array in piece.values())


class _Store:
    """The pieces of one graph. It lives as long as a receipt for any of them."""

    def __init__(self) -> None:
        self._folder = dask.config.get("temporary-directory", None) or tempfile.gettempdir()
        self._file = tempfile.SpooledTemporaryFile(HELD_BYTES, buffering=0, dir=self._folder)  # noqa: SIM115
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    def append(self, piece: Piece) -> list[int]:
        """Return where the piece begins, and where each of its arrays and their description end."""
        arrays: list[pickle.PickleBuffer] = []
        head = pickle.dumps(piece, 5, buffer_callback=arrays.append)
        with self._lock:
            edges = [self._file.seek(0, 2)]
            try:
                for rest in (*(own.raw() for own in arrays), memoryview(head)):
                    while rest:
                        rest = rest[self._file.write(rest) :]
                    edges.append(self._file.tell())
            except OSError as error:
                raise OSError(
                    error.errno,
                    f"{error.strerror} in {str(self._folder)!r}, where the points of whole cells "
                    "wait; set Dask's 'temporary-directory' to a folder with room for the data",
                ) from error
        return edges

    def read(self, edges: Array) -> Piece:
        *arrays, head = rooms = [np.empty(length, np.uint8) for length in np.diff(edges)]
        with self._lock:
            self._file.seek(edges[0])
            for room in rooms:
                self._file.readinto(room.data)
        piece: Piece = pickle.loads(head.data, buffers=arrays)
        return piece


_STORES: weakref.WeakValueDictionary[str, _Store] = weakref.WeakValueDictionary()
_STORES_LOCK = threading.Lock()


class _Receipt:
    """Where one block's pieces lie. For another process, it pickles as the list of them."""

    def __init__(self, name: str, pieces: Iterable[Piece]) -> None:
        with _STORES_LOCK:
            self._store = _STORES.setdefault(name, _Store())
        self._spans = np.array([self._store.append(piece) for piece in pieces])

    def __getitem__(self, strip: int) -> Piece:
        return self._store.read(self._spans[strip])

    def __reduce__(self) -> tuple[Any, ...]:
        return list, ([self[strip] for strip in range(len(self._spans))],)
