"""The commands' arguments. Each setting's flag comes from its one definition."""

import argparse
import functools
import re
from pathlib import Path
from typing import Any, NoReturn

from ..exceptions import suggestion
from ..settings.ini import parse_value
from ..settings.keywords import CUBE_BY_CUBE, KEYWORDS, METHODS, PRESETS
from ..version import __version__

_EXAMPLES = """examples:
  spectral-decomp demo
  spectral-decomp run survey.fits --output results
  spectral-decomp run hi.fits --output results --preset hi --max-fwhm "40 km/s"
  spectral-decomp run co.fits --output results --distance "250 pc" --completeness --table-format mrt
  spectral-decomp run 13co.fits --with c18o.fits --output results
  spectral-decomp noise survey.fits --output noise.fits
  spectral-decomp plot survey.fits results/decomposition.fits --kind spectra --output fits.png
"""
_CHIEF_SETTINGS = (
    "line",
    "fixed",
    "bounds",
    "absorption",
    "baseline",
    "coherence",
    "false_alarm",
    "snr",
    "significance",
    "min_fwhm",
    "max_fwhm",
    "max_ncomps",
    "alpha1",
    "alpha2",
)
TABLE_FORMATS = ("ecsv", "fits", "vot", "csv", "mrt", "parquet")
FIGURES = ("summary", "spectra", "worst", "brightest", "pv", "explore")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if unknown := re.match(r"unrecognized arguments: --([\w-]+)", message):
            message += "." + suggestion(unknown[1], [name.replace("_", "-") for name in KEYWORDS]).replace(
                "'", "'--", 1
            )
        self.exit(
            2,
            f"spectral-decomp: error: {message.rstrip('.')}. See `{self.prog} --help`.\n".replace("?.", "?"),
        )


class _Repeatable(argparse.Action):
    """Keeps the last value as usual, and all of them in `repeated`, for the cubes of --with."""

    def __call__(self, _: Any, namespace: argparse.Namespace, value: Any, *__: Any) -> None:  # type: ignore[override]
        setattr(namespace, self.dest, value)
        earlier = getattr(namespace, "repeated", {})
        namespace.repeated = earlier | {self.dest: [*earlier.get(self.dest, ()), value]}


def _path(text: str) -> Path:
    """Shells leave the tilde of --output=~/out alone."""
    return Path(text).expanduser()


def with_flag_names(message: str) -> str:
    """Where the library's message names a keyword and its flag, keep only the flag."""
    return re.sub(r"\w+= \((--[\w-]+)[^)]*\)", r"\1", message).replace("overwrite=True", "--overwrite")


def build_parser() -> argparse.ArgumentParser:
    description = "Decompose a radio spectral-line cube into Gaussian components."
    parser = _Parser(
        "spectral-decomp",
        description=description,
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, title="commands")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.add_argument("--overwrite", action="store_true", help="replace output files that exist")
        sub.add_argument("-q", "--quiet", action="store_true", help="show no progress and no log")
        sub.add_argument("--debug", action="store_true", help="show the traceback of an error")
        return sub

    run = command("run", "Run every stage; write decomposition.fits, the tables, the maps and figures.")
    run.add_argument(
        "-o", "--output", type=_path, required=True, metavar="DIR", help="the folder for the results"
    )
    run.add_argument("--guesses", type=_path, metavar="FILE", help="a table or result to start from")
    run.add_argument("--no-spatial", action="store_true", help="do not refit with the neighbours")
    run.add_argument("--bootstrap", action="store_true", help="measure the reliability, by four more fits")
    run.add_argument(
        "--with",
        dest="others",
        type=_path,
        action="append",
        default=[],
        metavar="FILE",
        help="another line of the same sky, to fit together; may be repeated, and each gets a folder. Give "
        "--line, --absorption, --continuum, --noise, --baseline and what a header lacks once for all cubes, "
        "or once for each",
    )
    run.set_defaults(repeated={})
    _add_products(run)
    noise = command("noise", "Write the map of the rms noise.")
    noise.add_argument(
        "-o",
        "--output",
        type=_path,
        required=True,
        metavar="FILE",
        help="a FITS file, or a folder for noise.fits",
    )
    plot = command("plot", "Draw a figure of a result.")
    for sub in (run, noise, plot):
        _add_reading(sub)
    for sub in (run, noise):
        _add_fitting(sub)
    plot.add_argument("result", type=_path, help="decomposition.fits, or the folder that holds it")
    plot.add_argument(
        "-o", "--output", type=_path, metavar="FILE", help="a PNG, PDF or SVG file (default: a window)"
    )
    plot.add_argument(
        "--kind", choices=FIGURES, help="the figure (default: summary, or spectra with --pixel)"
    )
    plot.add_argument(
        "--pixel", type=int, nargs=2, metavar=("X", "Y"), help="the spectrum, or the row Y for pv; from 0"
    )
    plot.add_argument("--size", type=int, default=1, metavar="N", help="the side of a block about --pixel")
    plot.add_argument("-n", type=int, default=9, help="how many spectra to choose (default: 9)")
    plot.add_argument(
        "--region", type=_path, metavar="FILE", help="a DS9 or CRTF file to choose spectra from"
    )
    plot.add_argument("--noise", metavar="NOISE", help="the noise cube, if the result was made with one")
    demo = command("demo", "Simulate a cube, decompose it, and write and summarise the result.")
    demo.add_argument(
        "-o", "--output", type=_path, metavar="DIR", help="the folder for the results (default: a new demo-N)"
    )
    return parser


def _add_products(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("what to write")
    group.add_argument(
        "--table-format",
        choices=TABLE_FORMATS,
        help="write the catalogues in this format, as well as in ECSV",
    )
    group.add_argument("--cubes", action="store_true", help="write model.fits and residual.fits")
    group.add_argument(
        "--completeness", action="store_true", help="add sources, and write the share that is found"
    )
    group.add_argument(
        "--upper-limit",
        metavar="FWHM",
        help='such as "2 km/s": write the limit on a line of that width in the middle of the band',
    )
    group = parser.add_argument_group("structures")
    group.add_argument("--distance", help='such as "250 pc": adds physical sizes and luminosities')
    group.add_argument(
        "--redshift", type=float, metavar="Z", help="for those, in place of what the rest frequency gives"
    )
    group.add_argument(
        "--tolerance",
        type=float,
        metavar="FACTOR",
        help="below 1 links more strictly, and above it more loosely",
    )
    group.add_argument(
        "--max-gradient", metavar="GRADIENT", help='such as "3 km/s/pc", with --distance, or "0.2 km/s/pix"'
    )
    group.add_argument("--min-snr", type=float, metavar="SNR", help="leave fainter components out of them")
    group.add_argument("--min-pixels", type=int, metavar="N", help="the least size (default: one beam)")


def _add_reading(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "cube",
        type=_path,
        help="a FITS cube, a CASA image, or one spectrum as a FITS image, a table or text",
    )
    group = parser.add_argument_group("what the header lacks or gets wrong")
    add = functools.partial(group.add_argument, action=_Repeatable)
    add(
        "--hdu",
        type=lambda text: int(text) if text.isdigit() else text,
        help="the extension's number or name",
    )
    add("--columns", metavar="AXIS,VALUE[,ERROR]", help="a spectrum's columns, by name or by number from 1")
    add("--unit", help="the unit of the data, such as K or Jy/beam")
    add("--spectral-unit", metavar="UNIT", help="the unit that the spectral axis is in")
    add("--rest-value", metavar="VALUE", help="the rest frequency or wavelength, such as 115.271GHz")
    add("--velocity-convention", choices=("radio", "optical", "relativistic"), help="that of a velocity axis")
    add("--beam", metavar="FWHM", help="a round beam such as 46arcsec, or MAJOR,MINOR,ANGLE")


def _add_fitting(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("how to fit")
    group.add_argument(
        "--settings", type=_path, metavar="FILE", help="an .ini file, ours or GaussPy+'s; flags win over it"
    )
    group.add_argument("--method", choices=METHODS, help="gausspy+ is the paper (default: extended)")
    group.add_argument("--preset", choices=list(PRESETS), help="the kind of line (default: co)")
    group.add_argument(
        "--fitter",
        choices=("auto", "compiled", "slsqp"),
        help="slsqp fits all through astropy (default: auto)",
    )
    group.add_argument("--region", type=_path, metavar="FILE", help="a DS9 or CRTF file")
    group.add_argument(
        "--noise",
        "--noise-map",
        action=_Repeatable,
        metavar="NOISE",
        help="the rms: a number such as 0.1 or 100mK, or a FITS map or cube",
    )
    group.add_argument(
        "--continuum", action=_Repeatable, help="with --absorption, if it is not to be fitted: as for --noise"
    )
    group = parser.add_argument_group("how to run")
    group.add_argument("--workers", type=int, metavar="N", help="threads (default: all cores)")
    group.add_argument("--scheduler", help="threads, processes, synchronous, or a dask scheduler's address")
    group.add_argument(
        "--checkpoint", type=_path, metavar="DIR", help="keep finished work here, and continue from it"
    )
    group = parser.add_argument_group(
        "settings",
        'Every keyword is a flag, as in --refit-broad false. Widths are in channels, or like "2 km/s".',
    )
    group.add_argument(
        "--set", action="append", default=[], metavar="KEYWORD=VALUE", help="any setting; may be repeated"
    )
    for name in [name for name in KEYWORDS if name not in ("method", "preset")]:
        keyword = KEYWORDS[name]
        meaning = f"{keyword.metadata['meaning'].replace('``', '')} (default: {keyword.default})"
        spellings = dict.fromkeys(
            [f"--{name.replace('_', '-')}"] + [f"--{name}"] * (name not in _CHIEF_SETTINGS)
        )
        is_constraint = name in ("fixed", "bounds")
        switch: dict[str, Any] = {"nargs": "?", "const": True} if name == "absorption" else {}
        group.add_argument(
            *spellings,
            type=str if is_constraint else parse_value,
            default=argparse.SUPPRESS,
            action=_Repeatable if name in CUBE_BY_CUBE else "append" if is_constraint else "store",
            **switch,
            metavar="VALUE",
            help=meaning if name in _CHIEF_SETTINGS else argparse.SUPPRESS,
        )


def keywords_of(arguments: argparse.Namespace) -> dict[str, Any]:
    """The settings that were given as flags."""
    keywords = {name: value for name, value in vars(arguments).items() if name in KEYWORDS}
    keywords = {
        name: value
        for name, value in keywords.items()
        if value is not None or name not in ("method", "preset")
    }
    for item in arguments.set:
        name, equals, text = item.partition("=")
        if not equals:
            raise ValueError(f"--set {item} is not KEYWORD=VALUE.")
        keywords[name.strip().replace("-", "_")] = parse_value(text.strip())
    return keywords
