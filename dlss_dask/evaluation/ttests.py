"""Paired t-tests between every two methods' scores on the same patches."""

from dataclasses import dataclass, fields

import numpy as np
from scipy.special import stdtr, stdtrit


@dataclass(frozen=True)
class PairedTests:
    """Paired t-tests, as (algorithm, versus) matrices. A positive value favours `algorithm`."""

    mean_difference: np.ndarray
    ci_low: np.ndarray
    ci_high: np.ndarray
    """The 95% confidence interval of the mean difference."""
    t_statistic: np.ndarray
    t_statistic_paper: np.ndarray
    """With √(N - 1) where the standard test has √N."""
    degrees_of_freedom: np.ndarray
    p_value: np.ndarray
    p_holm: np.ndarray
    """Adjusted over all pairs that could be tested."""
    test_note: np.ndarray
    """Why a pair has no test, or empty."""

    def variables(self) -> dict[str, np.ndarray]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


def holm(p_values: np.ndarray) -> np.ndarray:
    """Holm's step-down adjustment of a family of p-values."""
    order = np.argsort(p_values)
    adjusted = np.empty_like(p_values)
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(order.size, 0, -1))
    return adjusted.clip(max=1)


def paired_tests(scores: np.ndarray) -> PairedTests:
    """Two-sided tests from (algorithm, patch) scores. A pair skips patches where either is NaN."""
    differences = np.ma.masked_invalid(scores[:, None] - scores[None])
    count = differences.count(axis=2)
    mean = differences.mean(axis=2).filled(np.nan)
    spread = np.sqrt(differences.var(axis=2) * count / np.maximum(count - 1, 1)).filled(np.nan)
    notes = np.select(
        [np.eye(len(scores), dtype=bool), count < 2, spread < 1e-12],
        [
            "the same method",
            "no test: it needs at least 2 patches that both methods finished",
            "no test: the difference is the same on every patch, so it has no variance",
        ],
        "",
    )
    freedom = np.maximum(count - 1, 0)
    error = np.where(notes == "", spread, np.nan) / np.sqrt(np.maximum(count, 1))
    statistic = mean / error
    p_value = 2 * stdtr(freedom, -np.abs(statistic))
    margin = stdtrit(freedom, 0.975) * error
    family = np.triu(notes == "")
    adjusted = np.full(p_value.shape, np.nan)
    adjusted[family] = adjusted.T[family] = holm(p_value[family])
    as_paper = statistic * np.sqrt(freedom / np.maximum(count, 1))
    return PairedTests(
        mean, mean - margin, mean + margin, statistic, as_paper, freedom, p_value, adjusted, notes
    )
