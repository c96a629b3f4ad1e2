"""Only "not found" means absent, in the words of any cloud's client."""

import fsspec
import numpy as np
import pytest
from fsspec.implementations.local import LocalFileSystem

from dlss_dask import InputError, RunError, open_cube
from tests import writers

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
GAINS = "".join(f'<PAMRasterBand band="{n}"><Scale>0.5</Scale></PAMRasterBand>' for n in (1, 2, 3))


def client_error(name="HttpError", **fields):
    return type(name, (Exception,), fields)("the client's words")


def as_not_found(cause):
    error = FileNotFoundError("a.tif.aux.xml")
    error.__cause__ = cause
    return error


@pytest.fixture
def first_value(tmp_path):
    """Reads a scene of 8s, with gains of 0.5 in a sidecar whose look-up raises the given error."""
    path = writers.geotiff(tmp_path / "a.tif", np.full((6, 7, 3), 8, np.uint16))
    (tmp_path / "a.tif.aux.xml").write_text(f"<PAMDataset>{GAINS}</PAMDataset>")

    def read(error):
        class Cloud(LocalFileSystem):
            protocol, cachable = "cloud", False

            @classmethod
            def _strip_protocol(cls, path):
                return super()._strip_protocol(str(path).removeprefix("cloud://"))

            def info(self, path, **options):
                if error and str(path).endswith(".aux.xml"):
                    raise error
                return super().info(path, **options)

        fsspec.register_implementation("cloud", Cloud, clobber=True)
        return float(open_cube(f"cloud://{path}")[0, 0, 0])

    return read


@pytest.mark.parametrize("wrap", [lambda error: error, as_not_found])
@pytest.mark.parametrize(
    ("error", "kind"),
    [
        (client_error(code=503), RunError),
        (client_error(code="429"), RunError),
        (client_error(status_code=503), RunError),
        (client_error("ServiceRequestError"), RunError),
        (client_error(), InputError),
    ],
)
def test_a_failure_never_costs_a_cube_its_gains(first_value, error, kind, wrap):
    with pytest.raises(kind, match="the client's words"):
        first_value(wrap(error))


def test_what_is_absent_or_hidden(first_value):
    assert first_value(None) == 4
    for error in (
        FileNotFoundError(),
        as_not_found(KeyError()),
        as_not_found(client_error(status_code=404)),
        client_error(code=404),
        client_error(status_code=403),
        OSError("Forbidden: a.tif.aux.xml"),
    ):
        assert first_value(error) == 8
