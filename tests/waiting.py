"""Tests wait for events, not for a time. The limit only turns a hang into a failure."""

import time

HANG_SECONDS = 300


def wait_until(condition):
    deadline = time.monotonic() + HANG_SECONDS
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)
