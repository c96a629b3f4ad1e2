"""How the local cluster's process is started, which matters most on Windows."""

import subprocess

import pytest

from dlss_dask.engine import local_cluster


def test_on_windows_it_has_no_piped_input_and_is_spared_ctrl_c(monkeypatch):
    given = {}

    def start(_, **options):
        given.update(options)
        raise OSError("not started")

    monkeypatch.setattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0x200, raising=False)
    monkeypatch.setattr(subprocess, "Popen", start)
    with pytest.raises(OSError, match="not started"), local_cluster.local_cluster(1):
        pass
    assert (given["stdin"], given.get("creationflags")) == (subprocess.DEVNULL, 0x200)
