import numpy as np

from dlss_dask.teaching import pool
from dlss_dask.tiling import Grid


def test_samples_read_each_block_once_and_do_not_depend_on_what_is_kept(monkeypatch):
    labels = np.random.default_rng(0).integers(0, 3, (60, 60), np.uint8)
    labels[31, 7] = 3
    blocks, reads = Grid.of_tiles(labels.shape, (10, 10)), []

    def samples():
        cluster_counts = pool.ClusterCounts(
            blocks, lambda at: reads.append(at) or labels[at.slices]
        )
        return [cluster_counts.draw(50, 0, cluster).tolist() for cluster in (None, 2, 3)]

    mixed, second, rare = found = samples()
    assert sorted(block for at in reads for block in blocks.touching(at)) == list(range(36))
    assert {labels[row, col] for row, col in mixed} == {1, 2, 3}
    assert [labels[row, col] for row, col in second] == [2] * 50 and rare == [[31, 7]]
    monkeypatch.setattr(pool, "_CACHE_BYTES", 500)
    assert samples() == found
