"""The commands and their options. Each option has the name of the Python argument it sets."""

import argparse
import json
from typing import Any, NoReturn

from dlss_dask._version import __version__
from dlss_dask.baselines.names import NAMES


class _Parser(argparse.ArgumentParser):
    """A parser whose errors take one line."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. See `{self.prog} --help`.\n")


class _OneOrList(argparse.Action):
    """An action that stores a single value as itself, and several as a list."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option: Any = None) -> None:
        setattr(namespace, self.dest, values if len(values) > 1 else values[0])


def _count_or_auto(text: str) -> int | str:
    try:
        return int(text)
    except ValueError:
        return text  # the function that takes it gives the message


def _json_object(text: str) -> dict[str, Any]:
    try:
        return dict(json.loads(text))
    except (ValueError, TypeError, RecursionError):  # not repeated, as it may hold a credential
        raise argparse.ArgumentTypeError('expected a JSON object, such as {"anon": true}') from None


def _add_command(commands: Any, name: str, summary: str, *, urls: bool = True) -> Any:
    parser = commands.add_parser(
        name,
        help=summary,
        description=f"{summary[0].upper()}{summary[1:]}.",
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    parser.add_argument("--quiet", action="store_true", help="show no progress and no notes")
    if urls:
        parser.add_argument(
            "--storage-options", type=_json_object, metavar="JSON", help="passed to fsspec for URLs"
        )
    return parser


def _add_reading(parser: Any, metavar: str = "INPUT") -> None:
    parser.add_argument(
        "source",
        nargs="+",
        action=_OneOrList,
        metavar=metavar,
        help="a file, product, folder or URL; several are stacked as bands or joined as a mosaic",
    )
    add = parser.add_argument_group("reading the input").add_argument
    add("--variable", metavar="NAME", help="the array to read, or one per band with commas between")
    add("--axes", metavar="ORDER", help="the order of the stored axes, such as band,y,x")
    add("--bands", metavar="RANGES", help="bands to keep, from 0, such as 0-102,110-147")
    add("--wavelengths", metavar="RANGES", help="wavelengths to keep in nm, such as 400-1340")
    add("--band-centers", metavar="NM,NM,...|FILE", help="the wavelength of each band")
    add("--window", metavar="ROWS,COLS", help="the part to keep, such as 0:50,0:25")
    add("--mask", metavar="FILE", help="a layer whose zeros are nodata")
    add(
        "--exclude",
        metavar="FILE",
        help="a provider's quality layer, or a layer whose other values than 0 are nodata",
    )
    add("--exclude-clouds", action="store_true", help="apply the product's own cloud layer")
    add("--nodata", type=float, metavar="VALUE", help="the stored value that means nodata")
    add("--time", metavar="N|DATE|stack", help="the step of a time axis, or all steps as bands")
    add("--white", metavar="FILE", help="a lab capture's white reference")
    add("--dark", metavar="FILE", help="a lab capture's dark reference")
    add(
        "--no-guess",
        dest="guess",
        action="store_false",
        help="use only what the file states: look for no product, untagged fill or references",
    )


def _add_running(parser: Any, *, overwrite: bool = True) -> None:
    group = parser.add_argument_group("running")
    either = group.add_mutually_exclusive_group().add_argument
    either("--workers", type=int, metavar="N", help="start a local cluster of N worker processes")
    either("--scheduler", dest="client", metavar="ADDRESS", help="use this Dask cluster")
    if overwrite:
        group.add_argument(
            "--overwrite", action="store_true", help="replace another run in a dlss-dask store"
        )


def _add_query_mask(parser: Any) -> None:
    parser.add_argument("--mask", metavar="FILE", help="ask only where this layer is not 0")


def _add_truth(parser: Any, *, required: bool = True) -> None:
    add, kinds = parser.add_argument, "a raster, vector file or sheet of classes"
    add("--truth", required=required, metavar="FILE", help=kinds)
    add("--truth-variable", metavar="NAME", help="the array to read in the truth file")
    _add_field(parser)


def _add_field(parser: Any) -> None:
    parser.add_argument("--field", metavar="NAME", help="the column that holds the class")


def _add_unlabelled(parser: Any) -> None:
    parser.add_argument(
        "--unlabelled",
        metavar="VALUE|none",
        help="the number that means unlabelled (default: 0); with any other, 0 is a class",
    )


def _add_legend(parser: Any) -> None:
    parser.add_argument("--legend", metavar="FILE", help="a CSV that names the truth's classes")


def _add_store(parser: Any) -> None:
    parser.add_argument("store", metavar="STORE", help="the result's zarr store: a path or URL")


def build_parser() -> argparse.ArgumentParser:
    """The parser. Options that are not given are left out, so Python's defaults apply."""
    parser = _Parser(
        prog="dlss-dask",
        description="Class maps of hyperspectral scenes from few or no labels.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"dlss-dask {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    demo = _add_command(commands, "demo", "segment Indian Pines, score it and draw it", urls=False)
    demo.add_argument(
        "directory", nargs="?", metavar="DIR", help="where to write (default: dlss-dask-demo)"
    )

    _add_reading(_add_command(commands, "info", "describe an input or a store"), "INPUT|STORE")

    segment = _add_command(commands, "segment", "make the class maps of a scene")
    _add_reading(segment)
    _add_store(segment)
    add = segment.add_argument
    count = {"type": _count_or_auto, "metavar": "K|auto"}
    add("--classes", **count, help="classes in the whole scene (default: auto)")
    add("--tile-classes", **count, help="classes in each tile (default: auto)")
    add("--tile", metavar="N|HxW", help="the tile size in pixels (default: 64)")
    add(
        "--no-tile-labels",
        dest="tile_labels",
        action="store_false",
        help="leave out the tiles' DLSS, which takes most of the time; labels does not use it",
    )
    gaps = "map a pixel that lacks some bands or dates from the rest, with lower confidence"
    add("--fill-gaps", action="store_true", help=gaps)
    add(
        "--normalize",
        choices=["brightness"],
        help="class spectra by their shape, for hills and round objects",
    )
    add("--dry-run", action="store_true", help="only print tiles, memory and estimated time")
    _add_running(segment)

    apply = _add_command(commands, "apply", "map another scene with a store's classes")
    apply.add_argument("store", metavar="STORE", help="the store whose classes to use")
    _add_reading(apply)
    apply.add_argument("new_store", metavar="NEW_STORE", help="the zarr store to write")
    apply.add_argument("--fill-gaps", action="store_true", help=f"{gaps} (default: as STORE)")
    _add_running(apply)

    score = _add_command(commands, "score", "score the maps by a truth or validation sample")
    _add_store(score)
    _add_truth(score, required=False)
    _add_legend(score)
    _add_unlabelled(score)

    compare = _add_command(commands, "compare", "run the paper's methods on patches, with t-tests")
    _add_reading(compare)
    _add_store(compare)
    _add_truth(compare)
    cut = compare.add_mutually_exclusive_group().add_argument
    cut("--grid", metavar="RxC", help="rows and columns of equal patches, such as 6x4")
    cut("--tile", metavar="N|HxW", help="the size that patches should be near (default: 32)")
    add = compare.add_argument
    add("--methods", metavar="a,b,...", help=f"some of {', '.join(NAMES)} (default: all)")
    add("--csv", metavar="FILE", help="also write each patch's scores there")
    add("--figure", metavar="FILE.png", help="also draw all methods' maps there")
    _add_running(compare)

    add = _add_command(
        commands, "ttest", "test methods over the patches of compare stores"
    ).add_argument
    add("stores", nargs="+", metavar="STORE", help="compare stores, whose patches are pooled")
    add("--metric", choices=["oa", "aa", "kappa"], help="the score to test (default: oa)")
    add("--csv", metavar="FILE", help="also write the test of every pair there")

    study = _add_command(commands, "study", "score DLSS over diffusion time and spatial radius")
    _add_reading(study)
    study.add_argument("directory", metavar="DIR", help="where to write study.csv and study.png")
    _add_truth(study)

    ask = _add_command(commands, "ask", "write a sheet of the pixels to label next")
    _add_store(ask)
    add = ask.add_argument
    add("sheet", metavar="QUERIES", help="the file to write: .csv, .tsv, .gpkg or .geojson")
    add("--count", type=int, required=True, metavar="N", help="how many pixels")
    _add_query_mask(ask)
    add(
        "--strategy",
        choices=["scene", "paper", "random", "validation"],
        help="how pixels are chosen (default: scene); validation draws a sample for `score`",
    )
    add("--seed", type=int, metavar="N", help="for a validation sample")

    teach = _add_command(commands, "teach", "store answers and paint taught_labels")
    _add_store(teach)
    add = teach.add_argument
    given = "a sheet, vector file, drawing, label raster, spectral library or another store"
    add("answers", nargs="?", metavar="FILE", help=given)
    _add_field(teach)
    _add_unlabelled(teach)
    add("--replace", action="store_true", help="replace all that a file of this name taught before")
    add(
        "--withdraw",
        action="append",
        metavar="WHAT",
        help="last, a batch's number, a file's name for its latest batch, or the answer at ROW,COL",
    )
    add(
        "--context",
        action=argparse.BooleanOptionalAction,
        help="whether a pixel's surroundings count (default: as before, and at first they do)",
    )
    add("--strategy", choices=["scene", "paper"], help="how answers spread (default: scene)")
    _add_running(teach, overwrite=False)

    legend = _add_command(
        commands, "legend", "list and change the taught classes, or name clusters"
    )
    _add_store(legend)
    add = legend.add_argument
    add("file", nargs="?", metavar="LEGEND.csv", help="values, names and colours to take over")
    add(
        "--rename",
        action="append",
        metavar="OLD=NEW",
        help="another class's name merges the two; 'class 3' as OLD names that cluster",
    )
    add("--color", action="append", metavar="NAME=COLOR", help="as #rrggbb or a CSS name")
    add("--delete", action="append", metavar="NAME", help="remove a class and its answers")
    _add_running(legend, overwrite=False)

    label = _add_command(commands, "label", "name and correct classes in your browser")
    _add_store(label)
    _add_query_mask(label)
    add = label.add_argument
    add("--port", type=int, metavar="N", help="on 127.0.0.1 (default: a free one)")
    add("--no-browser", dest="browser", action="store_false", help="only print the address")

    curves = _add_command(commands, "curves", "plot accuracy against answers for every strategy")
    _add_reading(curves)
    add = curves.add_argument
    add("directory", metavar="DIR", help="where to write curves.csv and curves.png")
    _add_truth(curves)
    add("--count", type=int, metavar="N", help="answers in a round (default: the truth's classes)")
    add("--rounds", type=int, metavar="N", help="how many rounds (default: 5)")

    export = _add_command(commands, "export", "write a map or table for a GIS or spreadsheet")
    _add_store(export)
    add = export.add_argument
    add("path", metavar="FILE", help=".tif, .img (ENVI), .gpkg, .geojson, .csv, .png, .sli")
    maps = ["taught_labels", "labels", "tile_labels", "confidence", "taught_confidence", "novelty"]
    maps += ["probabilities", "answers"]
    add("--map", choices=maps, help="default: taught_labels if there, else labels")
    add("--ortho", action="store_true", help="put a map in sensor geometry on a map grid")
    add("--min-pixels", type=int, metavar="N", help="merge smaller patches into their neighbours")
    unsure = "leave unsure and novel pixels unclassified, such as 0.6"
    add("--min-confidence", type=float, metavar="P", help=unsure)

    report = _add_command(commands, "report", "write one HTML page about a store")
    _add_store(report)
    report.add_argument("path", metavar="REPORT.html", help="the page to write")
    _add_truth(report, required=False)
    _add_legend(report)
    _add_unlabelled(report)

    convert = _add_command(commands, "convert", "write any input as well-chunked zarr")
    _add_reading(convert)
    _add_store(convert)
    _add_running(convert)
    return parser
