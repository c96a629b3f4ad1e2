"""The scene-wide method, step by step. `segment` and `SceneDLSS` both run these phases."""

from dataclasses import replace
from functools import partial

import numpy as np

from dlss_dask.phases import ArraySpec, Granularity, Phase, WorkStore
from dlss_dask.scene.clustering import class_tasks
from dlss_dask.scene.preprocessing import line_sample, survey
from dlss_dask.scene.preprocessing.gap_filling import KNOWN, GapFiller
from dlss_dask.scene.preprocessing.survey_options import SurveyOptions
from dlss_dask.scene.reduction import node_tasks
from dlss_dask.scene.transfer import source_model
from dlss_dask.scene.transfer.band_resampling import Bands
from dlss_dask.scene.transfer.source_model import SourceModel


def survey_phases(source: str, options: SurveyOptions) -> list[Phase]:
    """Find the live bands, any repairs and the features. `source` names the scene in messages."""
    project = partial(survey.fit_mnf, by_shape=options.normalize is not None)
    summarise = partial(
        survey.summarise_survey, source=source, project=project, fill_gaps=options.fill_gaps
    )
    sample = partial(survey.survey_block, repair=options.repair)
    scratch = ("survey", "patches", "patch_windows", line_sample.FOLDER)
    return [
        Phase("survey", Granularity.PER_BLOCK, sample, reads_input=True, scratch=scratch),
        Phase("statistics", Granularity.ONCE, summarise, ("survey",)),
    ]


def node_phases(source: str) -> list[Phase]:
    """Reduce the surveyed scene to nodes."""
    landmarks = partial(node_tasks.find_landmarks, source=source)
    scratch = ("merge", "means", "sampled", "outlying", "regions")
    return [
        Phase("tiles", Granularity.PER_BLOCK, node_tasks.project_block, ("statistics",), True),
        Phase("merge", Granularity.PER_BLOCK, node_tasks.merge_block, ("tiles",), scratch=scratch),
        Phase("landmarks", Granularity.ONCE, landmarks, ("merge",)),
        Phase("assign", Granularity.PER_BLOCK, node_tasks.assign_block, ("merge", "landmarks")),
        Phase("nodes", Granularity.ONCE, node_tasks.gather_nodes, ("assign",)),
    ]


def class_phases(count: int | str) -> list[Phase]:
    """Cluster the nodes and paint the map. Only these phases depend on the number of classes."""
    cluster, scratch = partial(class_tasks.cluster_nodes, classes=count), ("classes/drafted",)
    return [
        Phase("classes/cluster", Granularity.ONCE, cluster, ("nodes",)),
        Phase(
            "classes/draft",
            Granularity.PER_BLOCK,
            class_tasks.draft_block,
            ("classes/cluster",),
            scratch=scratch,
        ),
        Phase("classes/rank", Granularity.ONCE, class_tasks.rank_classes, ("classes/draft",)),
        Phase("classes/paint", Granularity.PER_BLOCK, class_tasks.number_block, ("classes/rank",)),
    ]


def transfer_phases(
    model: SourceModel, bands: Bands, source: str, options: SurveyOptions
) -> tuple[list[Phase], list[Phase]]:
    """The survey and class phases for a scene that takes its classes from another."""
    (sample, summarise), (cluster, draft, rank, paint) = (
        survey_phases(source, options),
        class_phases(1),
    )
    project = partial(source_model.transferred_mnf, model, bands)
    return [sample, replace(summarise, task=partial(summarise.task, project=project))], [
        replace(cluster, task=partial(source_model.transfer_classes, model=model)),
        draft,
        replace(rank, task=partial(source_model.keep_numbers, numbers=model.numbers)),
        paint,
    ]


def layers(work: WorkStore) -> list[ArraySpec]:
    """The arrays that the phases after the survey write."""
    depth = survey.load_statistics(work)[1].depth
    return [
        ArraySpec("labels", np.uint8, "scene-wide class"),
        ArraySpec("confidence", np.float32, "confidence in labels"),
        ArraySpec("features", np.float16, "features", depth),
        ArraySpec("regions", np.uint32, "region in the tile"),
        ArraySpec("node_map", np.uint16, "graph node"),
        *([KNOWN] if GapFiller.of(work) else []),
    ]
