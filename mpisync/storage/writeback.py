"""Forcing a result onto the disk while the run goes on, so that stepping seldom waits for it."""

from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from mpisync.storage.files import publish, sync

WORTH_SYNCING = 2**23  # bytes


class Writeback:
    """Records go to `target`. That is a draft for as long as the disk does not have the whole of it."""

    def __init__(self, path: Path) -> None:
        self._path = self.target = path
        self._syncing: Future[None] | None = None
        self._unsynced = 0

    def publish_later(self, draft: Path) -> None:
        self.target = draft
        self._start()

    @property
    def is_ready(self) -> bool:
        """Whether the draft has only to be renamed."""
        return self.target != self._path and self._syncing is not None and self._syncing.done()

    def note(self, written: int) -> None:
        """So many more bytes are in the system's cache."""
        self._unsynced += written
        if self._syncing is None or self._syncing.done():
            self.settle()
            if self._unsynced >= WORTH_SYNCING:
                self._start()

    def settle(self) -> None:
        """Wait until the result is in place. A failed sync is raised from then on; the system reports it only once."""
        if self._syncing:
            self._syncing.result()
        if self.target != self._path:
            publish(self.target, self._path, is_synced=True)
            self.target = self._path

    def flush(self) -> None:
        self.settle()
        sync(self._path)
        self._unsynced = 0

    def _start(self) -> None:
        pool = ThreadPoolExecutor(1, "mpisync-sync")
        self._syncing, self._unsynced = pool.submit(sync, self.target), 0
        pool.shutdown(wait=False)
