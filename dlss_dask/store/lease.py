"""Lets one run at a time write a store, on any storage that lists what was just written.

A contender writes a lease file of its own and then lists the folder. It holds the store if no
other live lease is there. That needs no atomic operation, so it works alike on disks and on S3.
A lease is ended by writing over it, since the storage may not allow deleting.
"""

import json
import os
import random
import socket
import threading
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import psutil

from dlss_dask.errors import InputError
from dlss_dask.storage.location import Location
from dlss_dask.store.group import LEASES, Store

HEARTBEAT_SECONDS = 5.0
EXPIRY_SECONDS = 30.0
_ENDED = b'{"ended": true}'

_held_here: set[str] = set()
"""The names of this process's live leases. One that it failed to end must not block it."""


def _machine() -> str:
    """Processes with the same value here can see one another's process ids."""
    try:  # a host name may be shared, but no two running kernels share a boot id
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{socket.gethostname()} {boot} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return f"{socket.gethostname()} {uuid.getnode():x}"


def _start_time(pid: int) -> str | None:
    """What tells a running process from a later one with its id. Setting the clock keeps it."""
    try:
        if (process := psutil.Process(pid)).status() == psutil.STATUS_ZOMBIE:
            return None
        if psutil.LINUX:  # the 22nd field, in ticks since boot
            return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[19]
        return str(process.create_time())
    except (psutil.Error, OSError):
        return None


def holder_of(file: Location) -> dict[str, Any] | None:
    """Who holds a lease; None if it has ended. A live one is never empty or half written."""
    with suppress(ValueError):
        found = json.loads(file.read_if_present() or b"")
        if isinstance(found, dict) and {"machine", "pid", "beat"} <= found.keys():
            return found
    return None


def _end(folder: Location, name: str) -> None:
    if (file := folder / name).local:
        file.remove()
    else:
        file.write(_ENDED)
        folder.discard_files([name])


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
        holder = {"machine": _machine(), "pid": os.getpid(), "started": _start_time(os.getpid())}
        self.file.write(json.dumps(holder | {"beat": beat}).encode())

    def _beat(self) -> None:
        beat = 0
        while not self._released.wait(HEARTBEAT_SECONDS):
            beat += 1
            with suppress(OSError):  # a passing storage error; the next beat may get through
                if holder_of(self.file) is None:
                    return  # another run took over, which the tasks notice too
                self._write(beat)

    def _is_alive(self, name: str, holder: dict[str, Any]) -> bool | None:
        """Whether a holder is alive; None if that is not yet known.

        One on another machine is judged by whether its file changes, not by its clock.
        """
        if holder["machine"] == _machine():
            if holder["pid"] == os.getpid():
                return name in _held_here
            return _start_time(holder["pid"]) == holder["started"]
        now = time.monotonic()
        beat, since, alive = self._seen.setdefault(name, (holder["beat"], now, False))
        if beat != holder["beat"]:
            _, since, alive = self._seen[name] = (holder["beat"], now, True)
        return (alive or None) if now - since < EXPIRY_SECONDS else False

    def _other_lease(self) -> tuple[dict[str, Any], bool] | None:
        """Another lease, and whether its holder is known to be alive. Dead ones are ended."""
        for name in self._folder.entries():
            if name == self.file.name or not name.endswith(".json"):
                continue
            if (holder := holder_of(self._folder / name)) is None:
                self._folder.discard_files([name])
            elif (alive := self._is_alive(name, holder)) is False:
                _end(self._folder, name)
            else:
                return holder, bool(alive)
        return None

    def __enter__(self) -> Self:
        deadline = time.monotonic() + self._patience
        _held_here.add(self.file.name)
        try:
            self._write(0)
            while rival := self._other_lease():
                _end(self._folder, self.file.name)
                holder, alive = rival
                if alive and time.monotonic() > deadline:
                    raise InputError(
                        f"{self._store} is being written by another run (process {holder['pid']} "
                        f"on {holder['machine'].split()[0]}). Wait for it to end, or use another "
                        "store."
                    )
                time.sleep(random.uniform(0.05, 0.3))
                self.file = self._new_file()  # a rival may yet delete the file that was ended
                self._write(0)
        except BaseException:
            self._release()
            raise
        self._heart.start()
        return self

    def _new_file(self) -> Location:
        _held_here.discard(self.file.name)
        _held_here.add(name := f"{uuid.uuid4().hex}.json")
        return self._folder / name

    def _release(self) -> None:
        _held_here.discard(self.file.name)
        with suppress(OSError):  # it then ends with this process, or expires
            _end(self._folder, self.file.name)

    def __exit__(self, *_: object) -> None:
        self._released.set()
        self._heart.join()
        self._release()
