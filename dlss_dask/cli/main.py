"""Runs a command, and turns its outcome into output and an exit status."""

import ctypes
import gc
import json
import logging
import math
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NoReturn

from dlss_dask.cli import commands
from dlss_dask.cli.parser import build_parser
from dlss_dask.errors import InputError, RunError

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -3, -4, -8  # glibc's, for mallopt
_KEEP_MAPPED = {_TRIM_THRESHOLD: 2**27, _MMAP_THRESHOLD: 2**25}
"""Each tile frees and takes the same few arrays; glibc should keep them mapped."""
_ONE_HEAP = {_MMAP_MAX: 0, _ARENA_MAX: 1}
"""The same for whole blocks, and across threads. A long-lived server would fragment it."""


def _tune_process(command: str) -> None:
    # Importing the libraries makes half a million objects, and next to no garbage.
    gc.set_threshold(100_000, 20, 20)
    # rasterio imports boto3 if it is there, which is slow. URLs are read through fsspec instead.
    sys.modules.setdefault("boto3", None)  # type: ignore[arg-type]
    if sys.platform == "linux":
        options = _KEEP_MAPPED | (_ONE_HEAP if command in ("segment", "apply") else {})
        with suppress(OSError, AttributeError):
            for option, value in options.items():
                ctypes.CDLL(None).mallopt(option, value)


def _without_nan(value: Any) -> Any:
    """`value` with null for NaN and infinity, which JSON lacks."""
    if isinstance(value, dict):
        return {name: _without_nan(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. Returns 0, 1 for a failed run, 2 for bad input or 130 if interrupted."""
    arguments = vars(build_parser().parse_args(argv))
    command = getattr(commands, arguments.pop("command"))
    as_json, quiet = arguments.pop("json", False), arguments.pop("quiet", False)
    log, notes = logging.getLogger("dlss_dask"), logging.StreamHandler()
    log.addHandler(notes)
    log.setLevel(logging.ERROR if quiet else logging.INFO)
    try:
        data, text = command(not quiet, **arguments)
    except (InputError, RunError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except OSError as error:
        from dlss_dask.storage.credentials import without_credentials

        print(f"error: {without_credentials(str(error))}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("\nStopped. Finished work is kept; the same command resumes.", file=sys.stderr)
        return 130
    finally:
        log.removeHandler(notes)
        log.setLevel(logging.NOTSET)
    if as_json or text:
        print(json.dumps(_without_nan(data), indent=1) if as_json else text)
    return 0


def run() -> NoReturn:
    """The `dlss-dask` program."""
    _tune_process("".join(sys.argv[1:2]))
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # an eviction stops it as Ctrl-C does
    os.environ.setdefault("DASK_LOGGING__DISTRIBUTED", "critical")  # our message says it once
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        status = main()
        sys.stdout.flush()
    except BrokenPipeError:  # such as `| head`
        os._exit(0)
    gc.freeze()  # the interpreter then ends without searching every object for cycles
    sys.exit(status)
