"""Finds the `dlss-dask` command, and runs it apart from QGIS's own Python and GDAL."""

from __future__ import annotations

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from queue import Empty, Queue
from typing import IO

from processing.core.ProcessingConfig import ProcessingConfig
from qgis.core import QgsProcessingException, QgsProcessingFeedback

SETTING = "DLSS_DASK_ENVIRONMENT"
"""The Processing setting, and the environment variable that comes before it."""
_PROGRAM = "dlss-dask.exe" if sys.platform == "win32" else "dlss-dask"
_HOW_TO_INSTALL = """QGIS has its own Python, so dlss-dask needs an environment of its own.
1. In a terminal, with Python 3.11 or newer, make one: python -m venv dlss-env
2. Install the folder that holds dlss-dask's source: dlss-env/bin/pip install FOLDER
   (on Windows: dlss-env\\Scripts\\pip install FOLDER)
3. Choose the folder dlss-env in Settings > Options > Processing > Providers > dlss-dask."""
_QGIS_VARIABLES = re.compile(
    r"PYTHON|__PYVENV|(PROJ|GDAL|OGR|CPL|GEOTIFF|HDF5|QGIS|QT|OSGEO4W|DYLD)_|LD_(LIBRARY|PRELOAD)"
)
"""They would make the command load QGIS's libraries, or another version's data files."""
_PERCENTAGE = re.compile(r"(?<![\d.,])(100|\d?\d)%(?! of\b)")
_POLL_SECONDS = 0.1
_GRACE_SECONDS = 20
"""For a cancelled command to stop its workers and release the store."""


class Cancelled(Exception):
    """The user stopped the algorithm."""


def find_command() -> Path:
    """In the environment that the user named, or else on the PATH."""
    named = os.environ.get(SETTING) or ProcessingConfig.getSetting(SETTING)
    if not named:
        if found := shutil.which(_PROGRAM):
            return Path(found).absolute()
        raise QgsProcessingException(f"No environment is chosen. {_HOW_TO_INSTALL}")
    folder = Path(named).expanduser().absolute()
    for path in (folder / "bin" / _PROGRAM, folder / "Scripts" / _PROGRAM, folder / _PROGRAM):
        if path.is_file():
            return path
    raise QgsProcessingException(f"The folder {folder} has no {_PROGRAM}. {_HOW_TO_INSTALL}")


def _start(command: Path, arguments: Sequence[str]) -> subprocess.Popen[str]:
    variables = {name: v for name, v in os.environ.items() if not _QGIS_VARIABLES.match(name)}
    own = [command.parent, command.parent.parent / "Library" / "bin"]  # conda's DLLs on Windows
    folders = [*(str(folder) for folder in own if folder.is_dir()), *os.get_exec_path()]
    try:
        return subprocess.Popen(
            [str(command), *arguments],
            env=variables | {"PATH": os.pathsep.join(folders), "PYTHONIOENCODING": "utf-8"},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            encoding="utf-8",
            errors="replace",
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
    except OSError as error:
        raise QgsProcessingException(
            f"Cannot start {command}: {error.strerror}. {_HOW_TO_INSTALL}"
        ) from None


def _stop(process: subprocess.Popen[str]) -> None:
    """End the command and what it started. Its workers also end by themselves once it is gone."""
    if sys.platform == "win32":
        taskkill = Path(os.environ["SYSTEMROOT"], "System32", "taskkill.exe")
        words = [str(taskkill), "/T", "/F", "/PID", str(process.pid)]
        subprocess.run(words, capture_output=True, creationflags=subprocess.CREATE_NO_WINDOW)
    else:
        process.terminate()
        with suppress(subprocess.TimeoutExpired):
            process.wait(_GRACE_SECONDS)
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
    process.wait()


def _forward(stream: IO[str], lines: Queue[tuple[IO[str], str]]) -> None:
    """Queue each line, and "" at the end."""
    with stream:
        for line in stream:
            lines.put((stream, line))
    lines.put((stream, ""))


def run(
    arguments: Sequence[str],
    feedback: QgsProcessingFeedback,
    on_output: Callable[[str], None] | None = None,
) -> str:
    """Run one command, and return its standard output. Its notes and progress go to `feedback`."""
    if feedback.isCanceled():
        raise Cancelled
    process = _start(find_command(), arguments)
    lines: Queue[tuple[IO[str], str]] = Queue()
    output: list[str] = []
    notes: list[str] = []
    try:
        feedback.pushCommandInfo(shlex.join(["dlss-dask", *arguments]))
        for stream in (streams := {process.stdout, process.stderr}):
            threading.Thread(target=_forward, args=(stream, lines), daemon=True).start()
        while streams:
            if feedback.isCanceled():
                raise Cancelled
            try:
                stream, line = lines.get(timeout=_POLL_SECONDS)
            except Empty:
                continue
            if not line:
                streams.remove(stream)
            elif stream is process.stdout:
                output.append(line)
                if on_output:
                    on_output(line.rstrip())
            else:
                notes.append(line)
                feedback.pushInfo(line.rstrip())
                if percentage := _PERCENTAGE.search(line):
                    feedback.setProgress(int(percentage[1]))
        status = process.wait()
    finally:
        if process.returncode is None:
            _stop(process)
    if status:
        said = re.search(r"(?ms)^error: (.*)", "".join(notes))
        ending = f"dlss-dask ended with status {status}. {''.join(notes[-3:])}"
        raise QgsProcessingException((said[1] if said else ending).strip())
    return "".join(output)
