"""Lets one run at a time write a store, on any storage that lists what was just written.

A contender writes a lease file of its own and then lists the folder. It holds the store if no
other live lease is there. That needs no atomic operation, so it works alike on disks and on S3.
"""

import json
import os
import random
import socket
import threading
import time
import uuid
from contextlib import suppress
from typing import Any, Self

import psutil

from dlss_dask.errors import InputError
from dlss_dask.store.group import LEASES, Store

HEARTBEAT_SECONDS = 2.0
EXPIRY_SECONDS = 30.0


def _machine() -> str:
    """Processes with the same value here can see one another's process ids."""
    namespace = ""
    with suppress(OSError):
        namespace = os.readlink("/proc/self/ns/pid")
    return f"{socket.gethostname()} {namespace}"


def _running(holder: dict[str, Any]) -> bool:
    try:
        process = psutil.Process(holder["pid"])
        same = abs(process.create_time() - holder["started"]) < 2
        return bool(same and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return False


class Lease:
    """The right to write a store. `patience` is how many seconds to wait for another holder."""

    def __init__(self, store: Store, patience: float = 1.0) -> None:
        self._store, self._patience = store, patience
        self._folder = store.location / LEASES
        self.file = self._folder / f"{uuid.uuid4().hex}.json"
        self._released = threading.Event()
        self._heart = threading.Thread(target=self._beat, daemon=True, name="dlss-dask-lease")
        self._seen: dict[str, tuple[int, float, bool]] = {}

    def _write(self, beat: int) -> None:
        holder = {"machine": _machine(), "pid": os.getpid(), "beat": beat}
        holder["started"] = psutil.Process().create_time()
        self.file.write(json.dumps(holder).encode())

    def _beat(self) -> None:
        beat = 0
        while not self._released.wait(HEARTBEAT_SECONDS):
            beat += 1
            with suppress(Exception):  # a passing storage error; the next beat may get through
                if self.file.name not in self._folder.entries():
                    return  # another run took over; the tasks notice that the file is gone
                self._write(beat)

    def _rival(self) -> tuple[dict[str, Any], bool] | None:
        """Another lease, and whether its holder is known to be alive. Dead ones are removed.

        A holder on another machine is judged by whether its file changes, not by its clock.
        """
        for name in self._folder.entries():
            if name == self.file.name:
                continue
            try:
                holder = json.loads((self._folder / name).read())
            except FileNotFoundError:
                continue
            if holder["machine"] == _machine():
                if _running(holder):
                    return holder, True
            else:
                now = time.monotonic()
                beat, since, alive = self._seen.setdefault(name, (holder["beat"], now, False))
                if beat != holder["beat"]:
                    _, since, alive = self._seen[name] = (holder["beat"], now, True)
                if now - since < EXPIRY_SECONDS:
                    return holder, alive
            (self._folder / name).remove()
        return None

    def __enter__(self) -> Self:
        deadline = time.monotonic() + self._patience
        while True:
            self._write(0)
            if (rival := self._rival()) is None:
                self._heart.start()
                return self
            self.file.remove()
            holder, alive = rival
            if alive and time.monotonic() > deadline:
                raise InputError(
                    f"{self._store} is being written by another run (process {holder['pid']} on "
                    f"{holder['machine'].split()[0]}). Wait for it to end, or use another store."
                )
            time.sleep(random.uniform(0.05, 0.3))

    def __exit__(self, *_: object) -> None:
        self._released.set()
        self._heart.join()
        with suppress(Exception):  # a lease that cannot be removed expires
            self.file.remove()
