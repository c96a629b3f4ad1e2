"""Shows `help()` and tab completion every keyword of the public functions, with short types.

In the source, the reading options are one ``**options: Unpack[ReadOptions]``, and a shared
parameter is described once; elsewhere its entry reads "As for `segment`." Both are spelt out here.
Source files are parsed, not imported, so no function loads the libraries of another.
"""

import ast
import inspect
import re
from collections.abc import Mapping
from functools import cache
from importlib.util import find_spec
from typing import Any

_REFERENCE = re.compile(r"^(\S.*)\n    As for `(\w+)`\.$", re.MULTILINE)
_DEFAULTS = {"guess": True, "exclude_clouds": False}  # the other reading options default to None


@cache
def _definition(module: str, name: str) -> Any:
    spec: Any = find_spec(f"dlss_dask.{module}")
    body = ast.parse(spec.loader.get_source(spec.name) or "").body
    return {getattr(node, "name", None): node for node in body}[name]


def _reading_options() -> dict[str, ast.expr]:
    fields = _definition("inputs.opening", "ReadOptions").body
    return {ast.unparse(f.target): f.annotation for f in fields if isinstance(f, ast.AnnAssign)}


def _docstring(name: str, modules: Mapping[str, str]) -> str:
    """A public function's docstring, with each reference replaced by the entries that it names."""

    def entries(reference: re.Match[str]) -> str:
        names = reference[1].replace("**options", ", ".join(_reading_options())).split(", ")
        text = _docstring(reference[2], modules).partition("\nParameters\n")[2]
        found = (re.findall(rf"(?m)^(?:\w+, )*{one}\b.*(?:\n    .*)*", text)[0] for one in names)
        return "\n".join(dict.fromkeys(found))

    return _REFERENCE.sub(entries, ast.get_docstring(_definition(modules[name], name)) or "")


def _signature(function: Any, node: ast.FunctionDef) -> inspect.Signature:
    """With the types as the source writes them, and the reading options before `**options`."""
    types = {arg.arg: arg.annotation for arg in ast.walk(node.args) if isinstance(arg, ast.arg)}
    parameters = list(inspect.signature(function).parameters.values())
    if "options" in types:
        types |= _reading_options()
        parameters[-1:-1] = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=_DEFAULTS.get(name))
            for name in _reading_options()
        ]

    def text(annotation: ast.expr | None) -> object:
        return ast.unparse(annotation).strip("'") if annotation else inspect.Parameter.empty

    parameters = [one.replace(annotation=text(types[one.name])) for one in parameters]
    return inspect.Signature(parameters, return_annotation=text(node.returns))


def spell_out(value: Any, modules: Mapping[str, str]) -> None:
    """Set a function's signature and docstring, or the signatures of a class's methods.

    `modules` has the module of each public name. Raises `LookupError` if there is no source.
    """
    node = _definition(modules[value.__name__], value.__name__)
    if inspect.isfunction(value):
        vars(value)["__signature__"] = _signature(value, node)
        value.__doc__ = _docstring(value.__name__, modules)
    else:
        for child in node.body:
            if inspect.isfunction(method := vars(value).get(getattr(child, "name", ""))):
                vars(method)["__signature__"] = _signature(method, child)
