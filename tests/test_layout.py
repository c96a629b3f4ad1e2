"""The floor plan, and the module paths that released things name."""

import inspect
import pickle
import pickletools
from collections import Counter

import numpy as np
import pytest

import dlss_dask
from tests.scenes import ROOT, fields

PACKAGE = ROOT / "dlss_dask"


def test_no_two_modules_share_a_name():
    names = Counter(path.stem for path in PACKAGE.rglob("[a-z]*.py"))
    assert [name for name, count in names.items() if count > 1] == ["estimator"]


def test_the_tests_mirror_the_folders():
    def folders(root):
        return {path.parent.name for path in root.glob("*/__init__.py")}

    assert folders(ROOT / "tests") == folders(PACKAGE) - {"pipeline"}


def test_no_public_argument_is_of_type_any():
    for name in dlss_dask.__all__:
        if inspect.isfunction(function := getattr(dlss_dask, name)):
            for parameter in inspect.signature(function).parameters.values():
                assert not str(parameter.annotation).startswith("typing.Any"), (name, parameter)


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
