"""What undo and redo would do. Both follow from the log, so they outlive the page."""

from dlss_dask.store.answers.answer_log import Answers
from dlss_dask.store.answers.replay import Batch

PAGE = "label: "
"""How the `source` of a batch from the page starts."""
UNDO, REDO = f"{PAGE}undo", f"{PAGE}redo"


def _source(batch: Batch) -> str:
    return str(batch.content.get("source", ""))


def to_undo(answers: Answers) -> Batch | None:
    """The latest batch that stands, wherever it came from."""
    standing = (
        b for b in reversed(answers.log) if b.same_scene and b.name not in answers.withdrawn
    )
    return next((batch for batch in standing if _source(batch) not in (UNDO, REDO)), None)


def to_redo(answers: Answers) -> tuple[Batch, Batch] | None:
    """The latest undo that stands and what it withdrew, unless something new has come since."""
    for batch in reversed(answers.log):
        if _source(batch) not in (UNDO, REDO):
            break
        if _source(batch) == UNDO and batch.name not in answers.withdrawn:
            undone = (one for one in answers.log if one.name in batch.content["withdraw"])
            return next(((batch, one) for one in undone), None)
    return None


def described(batch: Batch) -> str:
    """Such as "stroke (water)"."""
    source = _source(batch)
    if not source.startswith(PAGE):
        return f"{batch.size:,} answer(s) from {source or 'an earlier run'}"
    names = ", ".join(batch.content.get("classes", ()))
    return source.removeprefix(PAGE) + (f" ({names})" if names else "")
