import gc
import json
import os
import signal
from typing import NamedTuple

import numpy as np
import pytest

from dlss_dask.cli.main import main
from dlss_dask.engine.local_cluster import local_cluster
from tests import kernels
from tests.s3_server import Server
from tests.scenes import fields

os.environ["AWS_EC2_METADATA_DISABLED"] = "true"


def pytest_addoption(parser):
    parser.addoption("--fault-seed", default="0", help="chooses the storage requests that fail")


def pytest_configure(config):
    # A shell's background job ignores Ctrl-C, and the commands that tests start would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if not hasattr(config, "workerinput"):  # xdist's workers inherit the cache
        kernels.compile_once()
    os.fsync = lambda _: None  # no test cuts the power, and a tiny store would mostly wait for this


def pytest_collection_finish():
    gc.freeze()  # else each full collection walks all that the tests have imported


@pytest.fixture(scope="session")
def client():
    """A client of two real worker processes, shared by the tests that do not harm them."""
    from distributed import Client

    with (
        local_cluster(2, ["dlss_dask.segmenting.schedule"]) as address,
        Client(address, set_as_default=False) as connected,
    ):
        connected.wait_for_workers(2)
        yield connected


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def data(self):
        assert self.status == 0, self.err
        return json.loads(self.out)

    def refused(self, *words):
        """Whether the command exited 2 with one message that has these words."""
        assert (self.status, self.out) == (2, ""), self
        assert self.err.count("error: ") == 1 and "Traceback" not in self.err, self.err
        assert all(word in self.err for word in words), self.err
        return True


@pytest.fixture
def cli(capsys):
    """Runs the command line in this process."""

    def run(*words):
        capsys.readouterr()
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        return Outcome(status, *capsys.readouterr())

    return run


@pytest.fixture
def scene(tmp_path, monkeypatch):
    """Works in an empty folder that holds cube.npy and truth.npy, and returns both arrays."""
    monkeypatch.chdir(tmp_path)
    cube, truth = fields()
    np.save("cube.npy", cube)
    np.save("truth.npy", truth)
    return cube, truth


@pytest.fixture(scope="session")
def s3_server():
    """An S3 server on loopback, which has the bucket my-bucket."""
    import s3fs

    server = Server()
    s3fs.S3FileSystem(**server.options).mkdir("my-bucket")
    yield server
    server.stop()


@pytest.fixture(scope="session")
def s3(s3_server):
    """Its storage options."""
    return s3_server.options


@pytest.fixture
def bucket(s3):
    import s3fs

    return s3fs.S3FileSystem(**s3, use_listings_cache=False)
