"""Classic netCDF, which is not HDF5 inside."""

from dlss_dask.readers.container import Entry, Request
from dlss_dask.readers.conventions import cube_from
from dlss_dask.readers.cube import Cube
from dlss_dask.readers.rasters import Held
from dlss_dask.store.location import Location


def read_netcdf3(location: Location, request: Request) -> Cube:
    """Load a classic netCDF file whole."""
    from scipy.io import netcdf_file

    with location.open() as stream, netcdf_file(stream, mmap=False) as file:
        entries = [
            Entry(name, v.shape, v.data.dtype, Held(v.data), v.dimensions, dict(v._attributes))
            for name, v in file.variables.items()
        ]
    return cube_from(entries, str(location), request, (location,))
