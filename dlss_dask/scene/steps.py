"""The scene-wide method, step by step. `segment` and `SceneDLSS` both run these phases."""

from dataclasses import replace
from functools import partial

import numpy as np

from dlss_dask.phases import Layer, Phase, Runs, Work
from dlss_dask.scene import carrying, classes, line_sample, reduction, survey
from dlss_dask.scene.band_matching import Bands
from dlss_dask.scene.carrying import Precedent


def survey_phases(source: str, *, repair: bool = True) -> list[Phase]:
    """Find the live bands, any repairs and the features. `source` names the scene in messages."""
    summarise = partial(survey.summarise_survey, source=source)
    sample = partial(survey.survey_block, repair=repair)
    scratch = ("survey", "patches", "patch_windows", line_sample.FOLDER)
    return [
        Phase("survey", Runs.PER_BLOCK, sample, reads_input=True, scratch=scratch),
        Phase("statistics", Runs.ONCE, summarise, ("survey",)),
    ]


def node_phases(source: str) -> list[Phase]:
    """Reduce the surveyed scene to nodes."""
    landmarks = partial(reduction.find_landmarks, source=source)
    scratch = ("merge", "means", "sampled", "outlying", "regions")
    return [
        Phase("tiles", Runs.PER_BLOCK, reduction.project_block, ("statistics",), True),
        Phase("merge", Runs.PER_BLOCK, reduction.merge_block, ("tiles",), scratch=scratch),
        Phase("landmarks", Runs.ONCE, landmarks, ("merge",)),
        Phase("assign", Runs.PER_BLOCK, reduction.assign_block, ("merge", "landmarks")),
        Phase("nodes", Runs.ONCE, reduction.gather_nodes, ("assign",)),
    ]


def class_phases(count: int | str) -> list[Phase]:
    """Cluster the nodes and paint the map. Only these phases depend on the number of classes."""
    cluster, scratch = partial(classes.cluster_nodes, classes=count), ("classes/drafted",)
    return [
        Phase("classes/cluster", Runs.ONCE, cluster, ("nodes",)),
        Phase(
            "classes/draft",
            Runs.PER_BLOCK,
            classes.draft_block,
            ("classes/cluster",),
            scratch=scratch,
        ),
        Phase("classes/rank", Runs.ONCE, classes.rank_classes, ("classes/draft",)),
        Phase("classes/paint", Runs.PER_BLOCK, classes.number_block, ("classes/rank",)),
    ]


def carried_phases(
    precedent: Precedent, bands: Bands, source: str, *, repair: bool = True
) -> tuple[list[Phase], list[Phase]]:
    """The survey and class phases for a scene that takes its classes from another."""
    (sample, summarise), (cluster, draft, rank, paint) = (
        survey_phases(source, repair=repair),
        class_phases(1),
    )
    project = partial(carrying.adopted_projection, precedent, bands)
    return [sample, replace(summarise, task=partial(summarise.task, project=project))], [
        replace(cluster, task=partial(carrying.inherit_classes, precedent=precedent)),
        draft,
        replace(rank, task=partial(carrying.keep_numbers, numbers=precedent.numbers)),
        paint,
    ]


def layers(work: Work) -> list[Layer]:
    """The arrays that the phases after the survey write."""
    depth = survey.load_statistics(work)[1].axes.shape[1]
    return [
        Layer("labels", np.uint8, "scene-wide class"),
        Layer("confidence", np.float32, "confidence in labels"),
        Layer("features", np.float16, "features", depth),
        Layer("regions", np.uint32, "region in the tile"),
        Layer("node_map", np.uint16, "graph node"),
    ]
