"""`open_cube`: any input as a lazy array."""

from typing import TYPE_CHECKING, Unpack

from dlss_dask.arguments import Source
from dlss_dask.inputs.lazy_array import as_data_array
from dlss_dask.inputs.opening import ReadOptions, open_input

if TYPE_CHECKING:
    import xarray as xr


def open_cube(source: Source, **options: Unpack[ReadOptions]) -> "xr.DataArray":
    """Open a scene as a lazy array (y, x, band) of physical values, with NaN for nodata.

    Bands that the file marks as bad are left out. docs/inputs.md lists the formats.

    Parameters
    ----------
    source : path, URL, NumPy array, xarray object or pystac item, or a list of them
        A file, a product, a folder or an archive. Several on one grid are stacked as bands, and
        several with the same bands on different parts of a grid are read as one mosaic.
    variable : str, optional
        The array to read where a file holds several, or one name per band joined by commas.
    axes : str, optional
        The order of the stored axes, such as ``"band,y,x"``, where the file does not say.
    bands : str, slice or sequence of int, optional
        The bands to keep, counted from 0. Ranges such as ``"0-102,110-147"`` include both ends.
    wavelengths : str or (low, high) pairs, optional
        The ranges to keep in nm, such as ``"400-1340,1450-1800"``.
    band_centers : str, path or sequence of float, optional
        The wavelength in nm of each band of the input, such as ``"490,560,665"``, or a text file,
        CSV or ENVI header that lists them.
    window : str or two slices, optional
        The rows and columns to keep, such as ``"0:50,0:25"``.
    mask : path or array, optional
        A layer on the scene's grid. Pixels where it is 0 become nodata.
    exclude : path or array, optional
        A layer such as a cloud mask. Pixels where it is not 0 become nodata. A provider's quality
        layer, such as QA_PIXEL, SCL or udm2, is decoded, and may be given by its name alone.
    exclude_clouds : bool, default=False
        Whether to exclude what the product's own quality layer flags as cloud, cirrus, haze or
        cloud shadow. It is an error if there is none.
    nodata : float, optional
        The stored value that means nodata, in place of the file's own.
    time : int or str, optional
        The step of a time axis, as an index from 0 or a date. "stack" reads all steps as bands.
    white, dark : path or array, optional
        The references of a lab capture, which turn its counts into reflectance.
    guess : bool, default=True
        If false, only what the file states counts: no product is recognised in a single file,
        and no untagged fill or references beside it are looked for.
    storage_options : dict, optional
        Passed to fsspec for all the URLs of the call.

    Returns
    -------
    xarray.DataArray
        Backed by Dask. ``band`` holds each band's index in the file; ``wavelength``, ``x``, ``y``
        and ``spatial_ref`` are there where the file has them.
    """
    return as_data_array(open_input(source, options, lazy=True))
