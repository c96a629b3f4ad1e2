"""Connects to a Dask scheduler that may start late, or never answer."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from typing import Any

from dlss_dask.errors import InputError, RunError
from dlss_dask.storage.credentials import without_credentials

_POLL_SECONDS = 0.2
"""Between two looks for a cancel, and two tries of a connection that fails at once."""
_HANDSHAKE_SECONDS = 5  # beyond Dask's own timeout, whose error says more


def config_seconds(setting: str, default: float) -> float:
    import dask
    from dask.utils import parse_timedelta

    return float(parse_timedelta(dask.config.get(f"dlss-dask.{setting}", default)))


def _close(client: Any) -> None:
    """Closing cancels the search for a lost scheduler, which Dask would log with a traceback."""
    from asyncio import CancelledError

    def is_news(record: logging.LogRecord) -> bool:
        return not (record.exc_info and isinstance(record.exc_info[1], CancelledError))

    log = logging.getLogger("distributed.client")
    log.addFilter(is_news)
    try:
        client.close()
    finally:
        log.removeFilter(is_news)


def _connect(address: str, check: Callable[[], None]) -> Any:
    """In a thread, since Dask waits for ever if another kind of server has the port."""
    import dask
    from dask.utils import parse_timedelta
    from distributed import Client

    found: Future[Any] = Future()

    def attempt() -> None:
        try:
            found.set_result(Client(address, set_as_default=False))
        except Exception as error:
            found.set_exception(error)

    seconds = parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
    deadline = time.monotonic() + seconds + _HANDSHAKE_SECONDS
    threading.Thread(target=attempt, name="dlss-dask-connect", daemon=True).start()
    try:
        while not wait([found], _POLL_SECONDS).done:
            check()
            if time.monotonic() > deadline:
                raise TimeoutError("what listens there does not answer as a scheduler")
    except (RunError, TimeoutError):
        found.add_done_callback(lambda late: None if late.exception() else _close(late.result()))
        raise
    return found.result()


def _wait_for_scheduler(address: str, check: Callable[[], None]) -> Any:
    """Dask's own timeout stays short, since it also says how soon a lost peer is noticed."""
    from distributed.comm.core import FatalCommClosedError

    deadline = time.monotonic() + config_seconds("scheduler-timeout", 0)
    while True:
        try:
            return _connect(address, check)
        except OSError as error:
            if isinstance(error, FatalCommClosedError) or time.monotonic() > deadline:
                raise
        check()
        time.sleep(_POLL_SECONDS)


@contextmanager
def client_at(address: str, check: Callable[[], None]) -> Iterator[Any]:
    """A `distributed.Client` of our own. `check` may raise a `RunError` to stop the wait."""
    try:
        client = _wait_for_scheduler(address, check)
    except RunError:
        raise
    except ValueError as error:
        raise InputError(
            without_credentials(
                f"{address} is no scheduler address: {error}. Give the one that `dask scheduler` "
                "prints, such as tcp://HOST:8786."
            )
        ) from None
    except (OSError, RuntimeError, TypeError) as error:
        raise RunError(
            without_credentials(
                f"Cannot reach a Dask scheduler at {address}: {error}. Check that it is running, "
                "that this is its address and not its dashboard's, and the TLS certificates if it "
                "uses them. To wait for one that starts late, set "
                "DASK_DLSS_DASK__SCHEDULER_TIMEOUT to the seconds."
            )
        ) from None
    try:
        yield client
    finally:
        _close(client)
