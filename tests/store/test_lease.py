"""A live lease is never ended, and a dead one never blocks."""

import json
import os
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from dlss_dask import InputError
from dlss_dask.store import lease
from dlss_dask.store.group import Store
from dlss_dask.store.lease import Lease, holder_of

HOLD = """
import sys
from dlss_dask.store import group, lease
lease.HEARTBEAT_SECONDS = 0.05
with lease.Lease(group.Store.at(sys.argv[1])):
    print(flush=True)
    input()
"""


def test_a_step_of_the_clock_or_a_shared_host_name_ends_no_lease(tmp_path, monkeypatch):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLD, tmp_path], **pipes) as holder:
        holder.stdout.readline()
        monkeypatch.setattr(psutil.Process, "create_time", lambda _: 0.0)
        with pytest.raises(InputError, match="another run"), Lease(Store.at(tmp_path), 0):
            pass

        # Another machine of the same name has its own boot id, and no such process.
        read = Path.read_text
        monkeypatch.setattr(Path, "read_text", lambda at: "b" if "boot_id" in at.name else read(at))
        monkeypatch.setattr(lease, "_start_time", lambda _: None)
        with pytest.raises(InputError, match="another run"), Lease(Store.at(tmp_path), 0):
            pass
        holder.communicate(b"\n")


def test_a_lease_that_could_not_be_ended_does_not_block_its_own_process(s3, s3_server):
    store = Store.at("s3://my-bucket/unreleased", s3)
    stuck = Lease(store).__enter__()
    with s3_server.failing(lambda *_: 503):
        stuck.__exit__()
    assert holder_of(stuck.file)["pid"] == os.getpid()
    with Lease(store, 0):
        assert holder_of(stuck.file) is None


@pytest.mark.parametrize("content", ["", "{", "[]", json.dumps({"ended": True})])
def test_what_is_no_lease_is_cleared_away(tmp_path, content):
    (Store.at(tmp_path).location / "_leases/a.json").write(content.encode())
    with Lease(Store.at(tmp_path), 0) as held:
        assert os.listdir(tmp_path / "_leases") == [held.file.name]
