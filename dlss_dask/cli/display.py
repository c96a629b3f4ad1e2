"""Results as text for a terminal."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from dlss_dask.tables import Entry, Table, as_text, fact_table, one_line, score_tables


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    return Table(header, list(rows)).text()


def scores(found: Mapping[str, Entry], *, brief: bool = False) -> str:
    return as_text(score_tables(found, brief=brief))


def facts(found: Mapping[str, Any]) -> str:
    return fact_table(found).text()


def comparison(tests: Any) -> str:
    """The result of `ttest`: each method's means, and its test against the best untuned method."""
    from dlss_dask.delivering.ranking_table import ranking_table

    header, rows, notes = ranking_table(tests)
    return "\n".join([table(header, rows), "", *map(one_line, notes)])
