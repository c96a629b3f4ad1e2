"""A worker pod's preStop hook. tests/kubernetes runs it in pods."""

import socket

import pytest
from distributed import LocalCluster

from dlss_dask.engine.retirement import retire


def test_a_scheduler_that_has_gone_is_not_tried_again():
    with socket.socket() as closed, pytest.raises(ConnectionRefusedError):
        closed.bind(("127.0.0.1", 0))
        retire(f"tls://127.0.0.1:{closed.getsockname()[1]}", "worker")


def test_only_the_named_worker_takes_no_new_task():
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **local) as cluster:
        retire(cluster.scheduler_address, 1)
        found = {one.name: one.status.name for one in cluster.scheduler.workers.values()}
    assert found == {0: "running", 1: "closing_gracefully"}
