import os

import pytest

from tests.kubernetes.bucket import Bucket
from tests.kubernetes.control_plane import ControlPlane, is_isolated
from tests.kubernetes.node import Node
from tests.kubernetes.user import User, documented


@pytest.fixture(scope="session", autouse=True)
def plane(tmp_path_factory):
    if not is_isolated():
        pytest.exit("These tests need a network of their own. Run: make test-kubernetes", 2)
    for name in list(os.environ):
        if name.startswith(("KUBE", "AWS_", "DASK_")) or name.lower().endswith("_proxy"):
            del os.environ[name]
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    with ControlPlane(tmp_path_factory.mktemp("kubernetes")).running() as running:
        yield running


@pytest.fixture(scope="session")
def node(plane):
    with Node(plane).running() as running:
        yield running


@pytest.fixture(scope="session")
def storage(node, s3_server, tmp_path_factory):
    bucket = Bucket(s3_server, node, tmp_path_factory.mktemp("expected"))
    yield bucket
    bucket.http.shutdown()


@pytest.fixture
def user(tmp_path, plane, node, storage):
    """Starts with an empty namespace and no maps. The documented removal must leave nothing."""
    storage.remove_maps()
    one = User(tmp_path, plane, node, storage)
    files = one.files()
    yield one
    for container in one.containers():  # pytest shows this for a failed test
        print(f"--- {container.name}\n{container.log.read_text()[-3000:]}")
    one.type(documented("manage.py remove"))
    assert one.resources() == set()
    assert one.files() == files
