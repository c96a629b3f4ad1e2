"""Classic netCDF, which is not HDF5 inside."""

from dlss_dask.io.cube import Cube, Held
from dlss_dask.io.location import Location
from dlss_dask.io.readers.container import Entry, Request
from dlss_dask.io.readers.conventions import cube_from


def read_netcdf3(location: Location, request: Request) -> Cube:
    """Load a classic netCDF file whole."""
    from scipy.io import netcdf_file

    with location.open() as stream, netcdf_file(stream, mmap=False) as file:
        entries = [
            Entry(name, v.shape, v.data.dtype, Held(v.data), v.dimensions, dict(v._attributes))
            for name, v in file.variables.items()
        ]
    return cube_from(entries, str(location), request, (location,))
