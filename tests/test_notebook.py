"""The tutorial notebook, in a real kernel."""

import sys

import nbformat
import pytest
from nbclient import NotebookClient

from tests.scenes import ROOT
from tests.waiting import HANG_SECONDS


@pytest.mark.slow
def test_the_notebook_goes_from_a_scene_to_a_scored_map(tmp_path, monkeypatch):
    notebook = nbformat.read(ROOT / "examples/tutorial.ipynb", as_version=4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs or cell.execution_count for cell in cells)
    for name in ("IPYTHONDIR", "JUPYTER_DATA_DIR"):  # not the user's own kernels and start-up files
        monkeypatch.setenv(name, str(tmp_path / "settings"))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    cells[0].source += f"\nimport sys\nassert sys.prefix == {sys.prefix!r}"
    folder = {"metadata": {"path": tmp_path}}
    NotebookClient(notebook, timeout=HANG_SECONDS, resources=folder).execute()

    def shown(call, kind):
        outputs = [one for cell in cells if call in cell.source for one in cell.outputs]
        return [one.data[kind] for one in outputs if kind in one.get("data", ())]

    (bar,) = shown(".segment(", "text/html")
    assert '<progress max="100" value="100">' in bar
    assert len(shown(".plot(", "image/png")) == 4
    assert all(
        "<table>" in shown(call, "text/html")[0] for call in (".info(", ".legend(", ".score(")
    )
    assert shown(".label(", "text/html") == ["<p>The workbench is closed.</p>"]
    streams = [one for cell in cells for one in cell.outputs if one.output_type == "stream"]
    assert [one.text for one in streams if one.name == "stderr"] == []
    assert float(streams[-1].text.removeprefix("Overall accuracy: ").strip("%\n")) > 80
    assert (tmp_path / "pines.tif").exists()
