"""Input and output on object storage."""

import json
import logging
from pathlib import Path

import numpy as np
import xarray as xr

import dlss_dask
from tests import writers


def test_a_whole_workflow_on_s3_leaks_no_credential(cli, scene, s3, bucket, client, caplog):
    caplog.set_level(logging.INFO)
    cube, truth = scene
    xr.DataArray(cube, dims=("y", "x", "band"), name="cube").to_zarr(
        "s3://my-bucket/in.zarr", storage_options=s3, zarr_format=2
    )
    store, options = "s3://my-bucket/out.zarr", ("--storage-options", json.dumps(s3))
    outcomes = [
        cli(
            "segment",
            "s3://my-bucket/in.zarr",
            store,
            "--scheduler",
            client.scheduler.address,
            *options,
        ),
        cli("info", store, *options),
        cli("segment", "s3://my-bucket/in.zarr", store, "--tile", 20, *options),
        cli("info", "s3://my-bucket/absent.tif", *options),
        cli("segment", "cube.npy", "s3://absent-bucket/out.zarr", *options),
        cli("info", "s3://dummy-key-id:dummy-secret-value@my-bucket/x", *options),
    ]
    assert [outcome.status for outcome in outcomes] == [0, 0, 2, 2, 2, 2]
    result = dlss_dask.teach(store, lambda *at: truth[at], count=4, storage_options=s3)
    assert (result.taught_labels == truth).all()
    assert (result.labels == dlss_dask.SceneDLSS().fit_predict(cube)).all()
    dlss_dask.export(store, "s3://my-bucket/map.tif", storage_options=s3)
    assert (
        dlss_dask.open_cube("s3://my-bucket/map.tif", storage_options=s3)[..., 0] == truth
    ).all()

    written = b"".join(bucket.cat("my-bucket/out.zarr", recursive=True, on_error="omit").values())
    said = repr(outcomes) + caplog.text + repr(client.get_worker_logs()) + repr(result)
    assert b"dlss_dask_format" in written
    for secret in (s3["key"], s3["secret"]):
        assert secret.encode() not in written and secret not in said


def test_every_format_reads_by_url(scene, s3, bucket):
    paths = writers.every_format(scene[0])
    bucket.put(str(Path.cwd()), "my-bucket/formats", recursive=True)
    for path in [*paths, "cube.npy"]:
        cube = dlss_dask.open_cube(f"s3://my-bucket/formats/{path}", storage_options=s3)
        np.testing.assert_array_equal(cube[5:9, 20:], scene[0][5:9, 20:], err_msg=path)
