"""The Gaussian field on the nodes."""

import numpy as np

from dlss_dask.active.field import Field, field_basis
from dlss_dask.scene.in_memory import summarise
from tests.scenes import real_scene


def test_the_updates_within_a_batch_equal_starting_afresh():
    nodes = summarise(real_scene("crop")[0].astype(np.float32), (64, 64)).nodes
    model, room, none = (
        Field(nodes, *field_basis(nodes)),
        np.ones(len(nodes.means), int),
        np.zeros(0, int),
    )
    batch = model.choose(12, room, none, none, none)
    for size in range(12):
        assert model.choose(1, room, batch[:size], np.zeros(size, int), none) == batch[size]
