"""The set-up of tests that run jobs on S3."""

import uuid

import pytest

from dlss_dask.engine import job, task_runner
from dlss_dask.storage.location import Location


@pytest.fixture
def at(s3, monkeypatch, tmp_path):
    """A new folder on S3. The test works in a scratch folder, and retries without a pause."""
    monkeypatch.chdir(tmp_path)
    for module in (task_runner, job):
        monkeypatch.setattr(module, "retry_seconds", lambda _: 0)
    return Location.of(f"s3://my-bucket/{uuid.uuid4().hex}", s3)
