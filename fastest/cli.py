"""The command line: `fastest list`, `fastest show NAME` and `fastest study NAME`."""

import argparse
import contextlib
import decimal
import io
import math
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

from fastest.core import axes, extras, files
from fastest.core.version import __version__
from fastest.recipes import NamedStudy, catalogue
from fastest.study.result import Setting, Study, described
from fastest.study.workers import Pool


def _whole(least: int) -> Callable[[str], int]:
    """A parser of whole numbers, which may be written 1000000, 1_000_000 or 1e6."""

    def parse(text: str) -> int:
        with contextlib.suppress(ArithmeticError):
            number = decimal.Decimal(text)
            if least <= number < 2**256 and number == int(number):
                return int(number)
        raise argparse.ArgumentTypeError(f"must be a whole number of at least {least}; got {text!r}")

    return parse


def _parser(names: Sequence[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="fastest", description="Run Monte Carlo studies of estimators.")
    parser.add_argument("--version", action="version", version=f"fastest {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("list", help="name the studies")
    show = commands.add_parser("show", help="print a study's source, as a script to copy")
    study = commands.add_parser("study", help="run a study and print its table")
    for command in (show, study):
        command.add_argument("name", choices=names, metavar="NAME", help=f"one of: {', '.join(names)}")
    study.add_argument(
        "--set", action="append", default=[], metavar="NAME=VALUE", help="change a parameter; lists have commas"
    )
    study.add_argument("--trajectories", type=_whole(1), metavar="N", help="how many to draw, such as 1e6")
    study.add_argument("--seed", type=_whole(0), default=0, metavar="S", help="of the random numbers (default: 0)")
    study.add_argument("--out", metavar="FILE", help="save the study, for fastest.Study.load")
    study.add_argument("--plot", metavar="FILE", help="draw it; the suffix gives the format: .png, .pdf, .svg")
    study.add_argument("--scheduler", metavar="ADDRESS", help="run on the Dask cluster of this scheduler")
    return parser


def _like(default: object, text: str) -> object:
    """A value of the default's kind. Raises a ValueError that says which that is."""
    if isinstance(default, tuple):
        return tuple(_like(default[0], item.strip()) for item in text.strip("[]()").removesuffix(",").split(","))
    if isinstance(default, bool):
        if text.lower() not in ("true", "false"):
            raise ValueError("true or false")
        return text.lower() == "true"
    if not isinstance(default, int | float):
        return text
    with contextlib.suppress(ValueError):
        if math.isfinite(number := float(text)) and (isinstance(default, float) or number.is_integer()):
            return type(default)(number)
    raise ValueError("a finite number" if isinstance(default, float) else "a whole number")


def _changes(study: NamedStudy, assignments: Sequence[str]) -> Setting:
    defaults, changes = study.parameters, {}
    for assignment in assignments:
        name, has_value, text = (part.strip() for part in assignment.partition("="))
        if not has_value:
            raise ValueError(f"--set takes name=value; got {assignment!r}")
        if name not in defaults:
            raise ValueError(f"--set: the study has no parameter {name!r}; it has {described(defaults) or 'none'}")
        try:
            changes[name] = _like(defaults[name], text)
        except ValueError as error:
            each = "each of " * isinstance(defaults[name], tuple)
            raise ValueError(f"--set: {each}{name} must be {error}; got {text!r}") from None
    return changes


def _plotter(file: str) -> Callable[[Study], None]:
    """What draws a study into `file`. All that could stop it is found now, before the study runs."""
    path, pyplot = files.writable("--plot", file), axes.pyplot()
    kind, kinds = path.suffix[1:].lower() or "png", pyplot.FigureCanvasBase.get_supported_filetypes()
    if kind not in kinds:
        raise ValueError(f"--plot must end in one of .{', .'.join(kinds)}; got {file}")

    def draw(study: Study) -> None:
        drawn = study.plot()
        figure = getattr(drawn, "flat", [drawn])[0].figure
        with files.replacing(path) as image:
            figure.savefig(image, format=kind, dpi=120)
        pyplot.close(figure)

    return draw


def _cluster(address: str | None) -> contextlib.AbstractContextManager[Pool]:
    if address is None:
        return contextlib.nullcontext()
    distributed = extras.require("distributed", "--scheduler")
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(f"--scheduler: cannot reach a Dask scheduler at {address!r}: {error}") from error
    if not client.nthreads():
        print(f"fastest: waiting for workers; start some with: dask worker {address}", file=sys.stderr)
    return client


def _study(study: NamedStudy, options: argparse.Namespace) -> None:
    changes = _changes(study, options.set)
    out = None if options.out is None else files.writable("--out", options.out)
    draw = None if options.plot is None else _plotter(options.plot)
    if out is not None and draw is not None and out.resolve() == Path(options.plot).resolve():
        raise ValueError(f"--out and --plot must be different files; got {out} for both")
    with _cluster(options.scheduler) as executor:
        result = study.run(options.trajectories, options.seed, executor, changes)
    try:
        print(result, flush=True)
    finally:  # a reader that has gone away must not cost the files
        if out is not None:
            result.save(out)
        if draw is not None:
            draw(result)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    studies = catalogue()
    options = _parser(list(studies)).parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Python reads a script as UTF-8. A table is for the console, which may lack the letters of Cramér–Rao.
        sys.stdout.reconfigure(encoding="utf-8" if options.command == "show" else None, errors="replace")
    try:
        if options.command == "list":
            width = max(map(len, studies), default=0)
            print(*(f"{name:<{width}}  {study.summary}" for name, study in studies.items()), sep="\n", flush=True)
        elif options.command == "show":
            print(studies[options.name].source(), flush=True)
        else:
            _study(studies[options.name], options)
    except KeyboardInterrupt:
        print("fastest: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the flush at exit fails again
        return 141
    except (ImportError, MemoryError, OSError, RuntimeError, TypeError, ValueError) as error:
        print(f"fastest: {error}", *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
        return 1
    return 0
