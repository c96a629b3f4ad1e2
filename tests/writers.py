"""Writes one cube in every format, with the libraries that users' files come from."""

from pathlib import Path

import h5py
import numpy as np
import rasterio
import xarray as xr
from scipy.io import savemat

NORTH_UP = rasterio.Affine(30, 0, 365_000, 0, -30, 5_806_000)
ROTATED = NORTH_UP * rasterio.Affine.rotation(20)
_ENVI_TYPES = {"u1": 1, "i2": 2, "i4": 3, "f4": 4, "f8": 5, "u2": 12}
_ENVI_AXES = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}


def envi(path, cube, interleave="bsq", order="<", offset=0, extra="", header=None):
    stored = cube.transpose(_ENVI_AXES[interleave]).astype(cube.dtype.newbyteorder(order))
    Path(path).write_bytes(bytes(offset) + stored.tobytes())
    header = Path(header or Path(path).with_suffix(".hdr"))
    header.write_text(
        f"ENVI\n; a comment = with {{ a brace\nSamples = {cube.shape[1]}\nlines={cube.shape[0]}\n"
        f"bands   = {cube.shape[2]}\nheader offset = {offset}\ninterleave = {interleave.upper()}\n"
        f"data type = {_ENVI_TYPES[cube.dtype.str[1:]]}\nbyte order = {int(order == '>')}\n{extra}"
    )
    return path


def geotiff(path, cube, transform=NORTH_UP, crs="EPSG:32633", driver="GTiff", **profile):
    height, width, count = np.atleast_3d(cube).shape
    with rasterio.open(
        path, "w", driver, width, height, count, crs, transform, cube.dtype, **profile
    ) as file:
        file.write(np.atleast_3d(cube).transpose(2, 0, 1))
    return path


def hdf5(path, arrays, **attrs):
    with h5py.File(path, "w") as file:
        for name, values in arrays.items():
            file[name] = values
        file[next(iter(arrays))].attrs.update(attrs)
    return path


def matlab_v73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            file[name] = values.T
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    return path


def every_format(cube):
    """Writes into the current folder, and returns the paths."""
    named = xr.DataArray(cube, dims=("y", "x", "band"), name="radiance")
    height, width, bands = cube.shape
    nested = {"site/a/data": cube.transpose(2, 0, 1), "site/wavelength": np.arange(bands) + 400.0}
    paths = [
        envi(f"{interleave}{number}.img", cube, interleave, order, offset=number * 33)
        for interleave in _ENVI_AXES
        for number, order in enumerate("<>")
    ]
    paths += [
        "bil0.hdr", "bip1", envi("bare", cube), envi("twice.dat", cube, header="twice.dat.hdr"),
        geotiff("strips.tif", cube), geotiff("imagine.img", cube, driver="HFA"),
        geotiff("tiles.tif", cube, tiled=True, interleave="band", compress="deflate"),
        hdf5("nested.h5", nested),
        matlab_v73("new.mat", cube=cube.astype(float), truth=cube[..., 0]),
        "old.mat", "flat.mat", "cube.npz", "swath.nc", "classic.nc", "time.zarr", "bands.zarr",
    ]  # fmt: skip
    savemat("old.mat", {"cube": cube})
    savemat("flat.mat", {"Y": cube.reshape(-1, bands, order="F").T, "nRow": height, "nCol": width})
    np.savez_compressed("cube.npz", cube=cube, notes=np.array({"a": 1}))
    swath = named.transpose("x", "band", "y").rename(y="downtrack", x="crosstrack", band="bands")
    swath.to_netcdf("swath.nc", group="sensor/data", engine="h5netcdf")
    named.transpose("band", "y", "x").to_netcdf("classic.nc", engine="scipy")
    named.expand_dims("time").transpose("band", "time", "x", "y").to_zarr(
        "time.zarr", consolidated=False
    )
    xr.Dataset({f"B{n + 1}": named[..., n] for n in range(bands)}).to_zarr(
        "bands.zarr", zarr_format=2
    )
    return paths
