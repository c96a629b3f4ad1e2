"""The map's layers as RGBA tiles. At zoom 0 a pixel of the scene is one of the screen."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from dlss_dask.delivering.figures.pictures import COMPOSITES, display_bands, linear_stretch
from dlss_dask.delivering.figures.preview import Preview
from dlss_dask.errors import InputError, check_integer
from dlss_dask.scene.preprocessing.mnf import MNF
from dlss_dask.store.answers.replay import Answers
from dlss_dask.store.palette import colorize, rgb
from dlss_dask.tiling import Shape, Window
from dlss_dask.workbench.rendering.overviews import Lattice, LRUCache, Overviews
from dlss_dask.workbench.rendering.snapshot import Painting, Snapshot

_NEAR_ENOUGH_NM = 60  # a band further off would give a composite another meaning
SIDE = 256
"""Of a tile on the screen."""
MIN_ZOOM, MAX_ZOOM = -13, 6
"""From the largest scene in one tile, to 64 screen pixels for one of the scene."""
_DRAFT_CELLS = 32  # a side; a screenful of such tiles is painted in under a tenth of a second
_PAINTINGS_BYTES = 48 * 2**20
_CLEAR = np.zeros((1, 1, 4), np.uint8)
_HATCH = np.indices((SIDE, SIDE)).sum(axis=0) % 8 < 2
_HATCH_COLOR, _EDGE_COLOR = (40, 44, 52, 255), (255, 255, 255, 255)
_UNCERTAIN_COLOR = (255, 0, 200)  # unlike any ground, and any class of the palette
_NOVEL_COLOR = (0, 255, 255, 255)
_OUTLINE_COLOR, _OUTLINE_SHADOW = (255, 225, 77, 255), (0, 0, 0, 255)
_VEIL = 110  # the opacity of the black around an outlined cluster, and of its class's colour
_DOT_RADIUS = 2  # screen pixels around a single answer, which would else be too small to see


def _mnf_for_bands(mnf: MNF, bands: np.ndarray) -> MNF:
    """An MNF transform whose spectra start with these bands, at a fraction of the cost.

    The other bands count only through a spectrum's mean square, which a QR factor preserves.
    """
    if mnf.by_shape:  # brightness is a feature, so the other bands do not count at all
        return mnf.for_bands(bands)
    table = np.vstack([mnf.loadings, mnf.mean])
    others = np.linalg.qr(np.delete(table, bands, axis=1).T).R.T
    narrow = np.hstack([table[:, bands], others])
    factor = np.sqrt(narrow.shape[1] / table.shape[1])
    scale = np.concatenate([mnf.scale[bands] / factor, np.ones(others.shape[1])])
    return MNF(scale, factor * narrow[-1], mnf.axes, factor * narrow[:-1])


class Composite:
    """A renderer of RGB composites from the stored features. Bands index the live bands."""

    def __init__(self, preview: Preview) -> None:
        self._mnf, self._positions = preview.mnf, preview.positions
        self._wavelengths = preview.wavelengths

    def composites(self) -> list[dict[str, Any]]:
        """The named choices of three bands, the default first. One that lacks a band has none."""
        found = {"False colour": display_bands(self._positions.size, self._wavelengths)}
        for name, targets in COMPOSITES.items():
            known = np.array([np.inf]) if self._wavelengths is None else self._wavelengths
            gaps = np.abs(known[:, None] - np.array(targets))
            fits = gaps.min(axis=0).max() <= _NEAR_ENOUGH_NM
            found[name] = gaps.argmin(axis=0).tolist() if fits else []
        return [{"name": name, "bands": bands} for name, bands in found.items()]

    def channels(self, features: np.ndarray, bands: Sequence[int]) -> np.ndarray:
        last = self._positions.size - 1
        unique, order = np.unique(
            [check_integer("band", band, 0, last) for band in bands], return_inverse=True
        )
        table = features.reshape(-1, features.shape[-1])
        spectra = _mnf_for_bands(self._mnf, unique).spectra(table)
        return np.asarray(spectra[:, order].reshape(*features.shape[:-1], len(order)))

    def picture(self, features: np.ndarray, bands: Sequence[int], limits: np.ndarray) -> np.ndarray:
        return linear_stretch(self.channels(features, bands), limits)


@dataclass(frozen=True)
class Tile:
    """An XYZ tile of a scene."""

    zoom: int
    x: int
    y: int
    scene: Shape

    def __post_init__(self) -> None:
        check_integer("zoom", self.zoom, MIN_ZOOM, MAX_ZOOM)
        if min(self.x, self.y) < 0 or min(self.window.shape) < 1:
            raise InputError(f"Tile ({self.x}, {self.y}) at zoom {self.zoom} is off the scene.")

    @property
    def span(self) -> int:
        """The scene's pixels along a side of a whole tile."""
        return int(SIDE * 2.0**-self.zoom)

    @property
    def window(self) -> Window:
        row, col, span = self.y * self.span, self.x * self.span, self.span
        return Window(row, col, min(span, self.scene[0] - row), min(span, self.scene[1] - col))

    @property
    def shown(self) -> Lattice:
        """The pixels that the screen can show."""
        return Lattice(self.window, max(self.span // SIDE, 1))

    @property
    def classified(self) -> Lattice:
        """Those that are painted: half as many a side when zoomed out, as their views are large."""
        return Lattice(self.window, 1 if self.zoom >= 0 else 2 * self.shown.step)

    @property
    def thinning(self) -> int:
        """By how much a draft is coarser than that."""
        return max(self.span // self.classified.step // _DRAFT_CELLS, 1)

    def pad(self, cells: np.ndarray, step: int) -> np.ndarray:
        """Padded with zeros beyond the scene."""
        side = self.span // step
        padded = np.zeros((side, side, *cells.shape[2:]), cells.dtype)
        padded[: cells.shape[0], : cells.shape[1]] = cells
        return padded


def _upsample(cells: np.ndarray, factor: int) -> np.ndarray:
    return cells.repeat(factor, axis=0).repeat(factor, axis=1)


def _answer_cells(answers: Answers, tile: Tile, step: int) -> np.ndarray:
    """A cell has a class if any of its pixels has, so that thin strokes show at every zoom."""
    window, side = tile.window, tile.span // step
    values = np.zeros((side, side), np.int32)
    for value, area in answers.within(window):
        rows, cols, lengths = (area.runs - [window.row, window.col, 0]).T
        rows, first = rows // step, cols // step
        counts = (cols + lengths - 1) // step + 1 - first
        along = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
        values[rows.repeat(counts), first.repeat(counts) + along] = value
    return values


def answers_tile(snapshot: Snapshot, tile: Tile) -> np.ndarray:
    """The answers in their classes' colours, edged in white to stand out from the map."""
    values = _answer_cells(snapshot.answers, tile, tile.shown.step)
    if not values.any():
        return _CLEAR
    scale = SIDE / tile.span
    values = _upsample(values, SIDE // len(values))
    if scale <= 2 * _DOT_RADIUS:
        points, dots = snapshot.answers.points, np.zeros_like(values)
        at = np.floor((points[:, :2] - tile.window[:2] + 0.5) * scale).astype(int)
        inside = ((at >= 0) & (at < SIDE)).all(axis=1)
        dots[tuple(at[inside].T)] = points[inside, 2]
        dots = ndimage.maximum_filter(dots, 2 * _DOT_RADIUS + 1)
        values = np.where(dots > 0, dots, values)
    image = colorize(values, snapshot.colors)
    image[(values == 0) & (ndimage.maximum_filter(values, 3) > 0)] = _EDGE_COLOR
    return image


def outline_tile(overviews: Overviews, snapshot: Snapshot, tile: Tile, cluster: int) -> np.ndarray:
    """One cluster's outline, with all else dimmed. Once named, it is tinted by its class."""
    window, step = tile.shown
    wider = window.grown(step, tile.scene)  # a border may lie between two tiles
    if not cluster:
        return _CLEAR
    scale = SIDE * step // tile.span
    inside = _upsample(overviews.clusters(Lattice(wider, step)) == cluster, scale)
    named = (
        a.value
        for a in snapshot.answers.clusters
        if a.outline.cluster == (overviews.edition, cluster)
    )
    color = snapshot.colors.get(next(named, 0))
    image = np.full((*inside.shape, 4), (0, 0, 0, _VEIL), np.uint8)
    image[ndimage.maximum_filter(inside, 3)] = _OUTLINE_SHADOW
    image[inside] = _OUTLINE_COLOR
    image[ndimage.minimum_filter(inside, 3)] = (*rgb(color), _VEIL) if color else 0
    top, left = (scale * (offset > 0) for offset in np.subtract(window[:2], wider[:2]))
    own = image[top : top + SIDE, left : left + SIDE]
    return np.pad(own, [(0, SIDE - own.shape[0]), (0, SIDE - own.shape[1]), (0, 0)])


class TaughtTiles:
    """A renderer of the taught map, its uncertainty and novelty, as a quick draft or in full."""

    def __init__(self, overviews: Overviews) -> None:
        self._overviews, self._painted = overviews, LRUCache(_PAINTINGS_BYTES)

    def _painting(self, snapshot: Snapshot, tile: Tile, draft: bool) -> Painting:
        """On `tile.classified`."""
        at, thinning = tile.classified, tile.thinning if draft else 1
        kept = self._painted.get(at)
        last = Painting(*(kept[name] for name in Painting._fields)) if kept else None
        if kept and last and kept["made"][0] == snapshot.version and kept["made"][1] <= thinning:
            return last
        overviews = self._overviews
        viewed = overviews.coarse(at, tile.thinning) if draft else overviews.fine(at)
        found = Painting.blank(viewed.valid.shape)
        for cells, painted in zip(found, snapshot.paint(viewed), strict=True):
            cells[viewed.valid] = painted
        if thinning > 1:
            if viewed.valid.any():  # a cell that starts on nodata may still cover data
                options = {"return_distances": False, "return_indices": True}
                nearest = tuple(ndimage.distance_transform_edt(~viewed.valid, **options))
                found = Painting(*(cells[nearest] for cells in found))

            def full(cells: np.ndarray, before: np.ndarray | None = None) -> np.ndarray:
                """Where a draft agrees with the painting `before`, its detail stays: no flicker."""
                larger = _upsample(cells, thinning)[: at.shape[0], : at.shape[1]]
                if before is None:
                    return larger
                return np.where(full(before[::thinning, ::thinning] == cells), before, larger)

            found = Painting(
                full(found.values, last.values if last else None),
                full(found.confidence),
                full(found.novel, last.novel if last else None),
            )
        self._painted.put(at, found._asdict() | {"made": np.array([snapshot.version, thinning])})
        return found

    def _with_answers(
        self, snapshot: Snapshot, tile: Tile, draft: bool
    ) -> tuple[Painting, np.ndarray]:
        """The painting of a whole tile, in which answers win, and its clusters."""
        step = tile.classified.step
        found = (*self._painting(snapshot, tile, draft), self._overviews.clusters(tile.classified))
        values, confidence, novel, clusters = (tile.pad(cells, step) for cells in found)
        if step == 1:
            answered = _answer_cells(snapshot.answers, tile, 1)
            values = np.where(answered > 0, answered, values)
            confidence[answered > 0], novel[answered > 0] = 1, False
        return Painting(values * (clusters > 0), confidence, novel & (clusters > 0)), clusters

    def classes(self, snapshot: Snapshot, tile: Tile, draft: bool) -> np.ndarray:
        """Clusters without an answer are hatched, and have no colour while one class is all."""
        if not snapshot.fit:
            return _CLEAR
        (values, _, _), clusters = self._with_answers(snapshot, tile, draft)
        unanswered = snapshot.uncovered(clusters)
        image = colorize(
            values * ~unanswered if len(snapshot.taught) < 2 else values, snapshot.colors
        )
        if unanswered.any():
            image[unanswered, 3] //= 2
            image, unanswered = (
                _upsample(cells, SIDE // len(cells)) for cells in (image, unanswered)
            )
            image[unanswered & _HATCH] = _HATCH_COLOR
        return image

    def uncertainty(self, snapshot: Snapshot, tile: Tile, draft: bool) -> np.ndarray:
        """Clear where the class is certain, and solid where it is no likelier than not."""
        if not snapshot.fit:
            return _CLEAR
        (_, confidence, _), clusters = self._with_answers(snapshot, tile, draft)
        image = np.empty((*confidence.shape, 4), np.uint8)
        image[..., :3] = _UNCERTAIN_COLOR
        image[..., 3] = 255 * (2 * (1 - confidence.astype(np.float32))).clip(0, 1) * (clusters > 0)
        return image

    def novelty(self, snapshot: Snapshot, tile: Tile, draft: bool) -> np.ndarray:
        """Solid where a pixel is unlike anything taught."""
        if not snapshot.fit:
            return _CLEAR
        novel = self._with_answers(snapshot, tile, draft)[0].novel
        return np.asarray(novel[..., None] * np.array(_NOVEL_COLOR, np.uint8))
