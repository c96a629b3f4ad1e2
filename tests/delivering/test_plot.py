"""`plot`: what is drawn where, read back from the rendered figure."""

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from rasterio import Affine

import dlss_dask
from dlss_dask import InputError, plot
from dlss_dask.delivering import plot as plotting
from tests.scenes import fields
from tests.writers import geotiff

CUBE, TRUTH = fields()
NAMES = ["_water", r"$\wheat$", "woods", "town"]
MIDDLES = [(row, col) for row in (6, 19, 32) for col in (8, 25, 42)]
GRIDS = {
    "north up": (Affine(30, 0, 500000, 0, -30, 5000000), "EPSG:32633"),
    "south up": (Affine(30, 0, 500000, 0, 30, 5000000), "EPSG:32633"),
    "rotated": (Affine(24, 18, 500000, 18, -24, 5000000), "EPSG:32633"),
    "degrees": (Affine(0.001, 0, 15, 0, -0.001, 60), "EPSG:4326"),
}


def axes():
    return FigureCanvasAgg(Figure()).figure.subplots()


def colors_at(ax, points):
    ax.figure.canvas.draw()
    picture = np.asarray(ax.figure.canvas.buffer_rgba())[::-1] / 255
    return [to_hex(picture[y, x]) for x, y in ax.transData.transform(points).astype(int)]


def cluster_colors(result):
    return [result.class_color.values[result.labels.values[at] - 1] for at in MIDDLES]


@pytest.fixture(scope="module")
def taught(tmp_path_factory):
    store = tmp_path_factory.mktemp("plot") / "out"
    dlss_dask.segment(CUBE, store, classes=4, band_centers=range(400, 1000, 50))
    return dlss_dask.teach(store, {at: NAMES[TRUTH[at] - 1] for at in MIDDLES})


@pytest.mark.parametrize("grid", GRIDS)
def test_each_pixel_lies_at_its_map_coordinates_with_north_up(tmp_path, monkeypatch, grid):
    transform, crs = GRIDS[grid]
    geotiff(tmp_path / "in.tif", CUBE, transform, crs)
    result = dlss_dask.segment(tmp_path / "in.tif", tmp_path / "out", classes=4, tile_labels=False)
    points = [transform * (col + 0.5, row + 0.5) for row, col in MIDDLES]
    for longest in (1500, 20):
        monkeypatch.setattr(plotting, "_MAX_SIDE", longest)
        ax = plot(result, ax=axes())
        assert colors_at(ax, points) == cluster_colors(result)
        assert not ax.yaxis_inverted() and not ax.xaxis_inverted()


def test_a_scene_without_a_crs_is_in_pixels(taught):
    ax = plot(taught, "labels", axes())
    assert colors_at(ax, [at[::-1] for at in MIDDLES]) == cluster_colors(taught)
    assert (ax.get_xlim(), ax.get_ylim()) == ((-0.5, 59.5), (47.5, -0.5))


@pytest.mark.parametrize("what", ["map", "spectra"])
def test_the_legend_has_the_taught_names_as_they_are(taught, what):
    ax = plot(taught, what, axes())
    ax.figure.canvas.draw()
    legend = ax.get_legend()
    assert [text.get_text() for text in legend.texts] == list(taught.taught_class_name.values)
    colors = [to_hex(patch.get_facecolor()) for patch in legend.get_patches()]
    assert colors == list(taught.taught_class_color.values)
    for line, value in zip(ax.lines, taught.taught_class.values, strict=what == "spectra"):
        assert line.get_xdata()[0] == 400
        mean = CUBE[taught.taught_labels.values == value].mean(axis=0)
        np.testing.assert_allclose(line.get_ydata(), mean, rtol=0.02)


@pytest.mark.parametrize("what", ["image", "tile_labels", "confidence", "novelty"])
def test_the_other_pictures_get_a_figure_of_their_own(taught, what):
    ax = plot(taught, what)
    pyplot.close(ax.figure)
    assert ax.images[0].get_array().shape[:2] == TRUTH.shape
    assert len(ax.figure.axes) == 1 + (what in ("confidence", "novelty"))  # the colour bar


def test_a_map_that_was_left_out_is_named(tmp_path):
    with pytest.raises(InputError, match="has no tile_labels"):
        plot(dlss_dask.segment(CUBE, tmp_path / "out", tile_labels=False), "tile_labels")


def test_what_cannot_be_drawn_is_refused_without_a_figure(taught):
    with pytest.raises(InputError, match=r"spectra.*taught_labels"):
        plot(taught, "maps")
    with pytest.raises(InputError, match="one Matplotlib Axes"):
        plot(taught, ax=Figure().subplots(2))
    assert not pyplot.get_fignums()
