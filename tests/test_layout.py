"""The floor plan, the module paths that released things name, and what `help()` shows."""

import inspect
import pickle
import pickletools
import pydoc
import re
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest

import dlss_dask
from dlss_dask.inputs.opening import ReadOptions
from dlss_dask.segmenting.submit import segment_spec
from tests.scenes import ROOT, fields

PACKAGE = ROOT / "dlss_dask"
FUNCTIONS = [name for name in dlss_dask.__all__ if name[0].islower()]
READING = [
    "apply",
    "compare",
    "convert",
    "curves",
    "info",
    "open_cube",
    "plan",
    "segment",
    "study",
    "submit",
]


def test_no_two_modules_share_a_name():
    names = Counter(path.stem for path in PACKAGE.rglob("[a-z]*.py"))
    assert [name for name, count in names.items() if count > 1] == ["estimator"]


def test_the_tests_mirror_the_folders():
    def folders(root):
        return {path.parent.name for path in root.glob("*/__init__.py")}

    assert folders(ROOT / "tests") - {"kubernetes"} == folders(PACKAGE) - {"pipeline"}


def test_no_public_argument_is_of_type_any():
    for name in dlss_dask.__all__:
        if inspect.isfunction(function := getattr(dlss_dask, name)):
            for parameter in inspect.signature(function).parameters.values():
                assert not str(parameter.annotation).startswith(("typing.Any", "Any")), (
                    name,
                    parameter,
                )


@pytest.mark.parametrize("name", READING)
def test_the_signature_has_the_reading_options_after_the_functions_own(name):
    function = getattr(dlss_dask, name)
    *parameters, last = inspect.signature(function).parameters.values()
    assert (last.name, last.kind) == ("options", last.VAR_KEYWORD)
    code = function.__code__
    own = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    assert [one.name for one in parameters] == [*own, *ReadOptions.__annotations__]
    defaults = {one.name: one.default for one in parameters if one.kind is one.KEYWORD_ONLY}
    reading = dict.fromkeys(ReadOptions.__annotations__) | {"guess": True, "exclude_clouds": False}
    assert defaults == (function.__kwdefaults__ or {}) | reading


@pytest.mark.parametrize("name", FUNCTIONS)
def test_help_describes_each_parameter_once(name):
    function = getattr(dlss_dask, name)
    section = inspect.getdoc(function).partition("Parameters\n----------\n")[2].split("\n\n")[0]
    heads = re.findall(r"(?m)^\w+(?:, \w+)*", section)
    wanted = inspect.signature(function).parameters.keys() - {"options"}
    assert sorted(", ".join(heads).split(", ")) == sorted(wanted)
    assert "As for `" not in section


@pytest.mark.parametrize("name", [*FUNCTIONS, "DLSS", "SceneDLSS"])
def test_help_has_short_type_names(name):
    text = pydoc.render_doc(getattr(dlss_dask, name), renderer=pydoc.plaintext)
    assert not re.search(r"numpy\._typing|collections\.abc|dlss_dask\.arguments", text)


def test_what_shares_the_arguments_of_segment_shares_their_defaults():
    wanted = inspect.signature(dlss_dask.segment).parameters
    for function in (dlss_dask.submit, dlss_dask.plan, segment_spec):
        own = inspect.signature(function).parameters
        assert all(own[name].default == wanted[name].default for name in own.keys() & wanted.keys())


def test_help_imports_no_library_and_no_other_function():
    program = """
import sys, dlss_dask.cli.main
assert not {"numpy", "dlss_dask.inputs.signatures"} & sys.modules.keys()
assert "distributed.Client" in dlss_dask.teach.__doc__
assert "dlss_dask.segmenting.segment" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize(
    ("name", "module"),
    [("DLSS", "dlss_dask.diffusion.estimator"), ("SceneDLSS", "dlss_dask.scene.estimator")],
)
def test_a_fitted_estimator_pickles_under_its_released_name_alone(name, module):
    fitted = getattr(dlss_dask, name)(4).fit(fields()[0])
    content = pickle.dumps(fitted)
    words = {word for _, word, _ in pickletools.genops(content) if isinstance(word, str)}
    assert {word for word in words if word.startswith("dlss_dask")} == {module}
    np.testing.assert_array_equal(pickle.loads(content).labels_, fitted.labels_)
