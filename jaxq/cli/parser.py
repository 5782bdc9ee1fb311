"""The commands and their flags. Nothing here imports JAX or NumPy, so that help comes at once."""

import argparse
import difflib
from collections.abc import Sequence
from typing import Any, NoReturn

import jaxq
from jaxq.cli import help_texts


class Parser(argparse.ArgumentParser):
    """A parser whose complaint is one line, raised as a `ValueError`."""

    def __init__(self, **settings: Any) -> None:
        layout = argparse.RawDescriptionHelpFormatter
        super().__init__(formatter_class=layout, allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See {self.prog} --help.")

    def refuse(self, word: str) -> NoReturn:
        """Complain of a word that no flag took, with what may have been meant."""
        near = difflib.get_close_matches(word.partition("=")[0], self._option_string_actions, n=1)
        if word.startswith("-"):
            self.error(f"unknown flag {word}" + (f"; the nearest is {near[0]}" if near else ""))
        hint = "give each NAME=VALUE its own flag" if "=" in word else "a file to write follows -o"
        self.error(f"unexpected argument {word!r}: {hint}, and a value with spaces needs quotes")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """The arguments of one command."""
    top = Parser(prog="jaxq", description=help_texts.ABOUT, epilog=help_texts.OVERVIEW)
    top.add_argument("--version", action="version", version=f"jaxq {jaxq.__version__}")
    group = top.add_subparsers(title="commands", dest="command", metavar="COMMAND", required=True)
    for declare in (_solve, _sweep, _sensitivity, _dimension, _allocate, _fit, _staff):
        name = declare.__name__.lstrip("_")
        summary, examples = help_texts.COMMANDS[name]
        about = f"{summary[0].upper()}{summary[1:]}."
        usage = f"jaxq {name} {help_texts.USAGE[name]} [flags]"
        declare(
            group.add_parser(name, help=summary, description=about, epilog=examples, usage=usage)
        )
    if not argv or argv[0] not in group.choices:
        top.parse_args(argv[:1] or ["--help"])
    command: Parser = group.choices[argv[0]]
    args, left = command.parse_known_intermixed_args(argv[1:], argparse.Namespace(command=argv[0]))
    if left:
        command.refuse(next((word for word in left if word.startswith("-")), left[0]))
    return args


def _solve(parser: Parser) -> None:
    _model(parser)
    _metrics(parser, "show only this, such as loss or 'wait_quantile(0.99)'")
    _switch(parser, "--compare", "every method side by side, with errors against the default")
    _output(parser, save="the model, with the changes of --set")


def _sweep(parser: Parser) -> None:
    _model(parser)
    _many(parser, "--vary", "PATH=VALUES", "an axis of the grid", required=True)
    _metrics(parser, "a column; by default all but whole distributions")
    _switch(parser, "--paired", "take the values point by point, not every combination")
    _many(parser, "--gradient", "PATH", "add the derivative of each metric in this parameter")
    _one(parser, "--checkpoint", "FOLDER", "keep finished work here, and resume from it")
    _switch(parser, "--allow-failed", "exit with 0 even if some points are not OK")
    _output(parser)


def _sensitivity(parser: Parser) -> None:
    _model(parser)
    parser.add_argument("named", nargs="?", metavar="METRIC", help="such as loss or 'blocking[1]'")
    _metrics(parser, "another way to give METRIC")
    _one(parser, "--top", "N", "list the N largest effects (table: 20; CSV: all)", type=int)
    _output(parser)


def _dimension(parser: Parser) -> None:
    _model(parser)
    parser.add_argument("path", metavar="PATH", help="the parameter to find, such as servers")
    _many(parser, "--at-most", "METRIC=BOUND", "an upper bound, such as loss=1e-6")
    _many(parser, "--at-least", "METRIC=BOUND", "a lower bound, such as 'service_level(20)=0.8'")
    _one(parser, "--between", "LOW:HIGH", "search this range only")
    parser.add_argument(
        "--find", choices=("least", "greatest"), help="which edge, if there are two"
    )
    either = parser.add_mutually_exclusive_group()
    _choice(either, "--integer", "integer", True, "a whole answer (the default for a count)")
    _choice(either, "--fractional", "integer", False, "allow fractions, as of a server")
    _switch(parser, "--exhaustive", "try every smaller count, however many there are")
    _output(parser, save="the model at the answer")


def _allocate(parser: Parser) -> None:
    _model(parser)
    _one(parser, "--holding-cost", "COST", "of a customer at a node, per time", required=True)
    _one(parser, "--server-cost", "COST", "of a server, per time", required=True)
    _one(parser, "--max-servers", "N", "the most that a node may have", required=True)
    _one(parser, "--budget", "COST", "a cap on the total spent on servers")
    _many(parser, "--at-most", "METRIC=BOUND", "a limit at each node, such as mean_wait=0.1")
    _one(parser, "--speed", "LOW:HIGH", "also tune a factor that divides each service time")
    _one(parser, "--cost-exponent", "E", "with --speed, a server costs COST * speed^E (default 1)")
    _output(parser, save="the network with its servers")


def _fit(parser: Parser) -> None:
    parser.add_argument("file", metavar="DATA", help="a table of arrival times, or of durations")
    either = parser.add_mutually_exclusive_group()
    _switch(either, "--gaps", "the column holds the times between arrivals")
    _switch(either, "--durations", "the column holds durations, such as service times")
    _one(
        parser, "--law", "NAME", "fit this law to durations, such as lognormal (default: the best)"
    )
    _one(parser, "--phases", "N", "of the arrival process (default 8), or of the law", type=int)
    _one(parser, "--starts", "N", "random starts of a fit to arrivals (default 16)", type=int)
    _one(parser, "--seed", "N", "chooses the random starts (default 0)", type=int)
    _one(parser, "--resolution", "TIME", "gaps shorter than this count only as short")
    _one(parser, "--loads", "LIST", "at which to compare the wait with a replay, such as 0.3,0.5")
    reading = _reading(parser)
    _one(reading, "--unit", "UNIT", "of the numbers in the file: ns, us, ms, s, min, h or d")
    _one(reading, "--timezone", "REGION", "of timestamps with no offset, such as Europe/Berlin")
    _choice(reading, "--sort", "sort", True, "sort arrival times that are out of order")
    formats = _output(parser, save="the fit, for --set arrivals=FILE or --set service=FILE")
    _choice(formats, "--toml", "format", "toml", "only the fit, as a table to add to a model file")


def _staff(parser: Parser) -> None:
    parser.add_argument("file", metavar="DATA", help="a table with the calls of each interval")
    either = parser.add_mutually_exclusive_group(required=True)
    _one(either, "--handling-time --aht", "TIME", "the mean time that a call takes an agent")
    _one(either, "--handling-column", "NAME", "or a column with each interval's handling time")
    _one(parser, "--service-level --target", "SHARE", "of calls (default 80%%)", default="80%")
    _one(parser, "--within", "TIME", "in which they are answered (default 20s)", default="20s")
    _one(parser, "--interval", "TIME", "the length of one (default: the step between the times)")
    _one(parser, "--patience", "TIME", "the mean time until a caller hangs up (Erlang A)")
    _one(parser, "--shrinkage", "SHARE", "of scheduled agents who are not taking calls")
    _one(parser, "--max-occupancy", "SHARE", "a cap on the share of the time that agents are busy")
    _one(_reading(parser), "--time-column", "NAME", "the column that labels the intervals")
    _output(parser)


def _model(parser: Parser) -> None:
    parser.add_argument("file", metavar="MODEL", help="a TOML or JSON model file")
    group = parser.add_argument_group("the model")
    _many(group, "--set", "PATH=VALUE", "override a field, such as service.mean=0.8")
    _one(group, "--method", "NAME", "how to solve it (default: the most accurate way)")
    _many(group, "--option", "NAME=VALUE", "an option of the method, such as steps=500")


def _metrics(parser: Parser, about: str) -> None:
    _many(parser, "--metric --metrics -m", "METRIC", about)


def _reading(parser: Parser) -> Any:
    group = parser.add_argument_group("reading the file (each is found from the file if left out)")
    _one(group, "--column", "NAME", "the column to read, by name or by position from 0")
    _one(group, "--date-order", "ORDER", "dmy, mdy or ymd, for dates such as 01/02/2024")
    _one(group, "--separator", "CHAR", "between the cells, such as ';' or tab")
    _one(group, "--decimal", "CHAR", "the decimal mark: '.' or ','")
    _one(group, "--encoding", "NAME", "such as cp1251")
    _one(group, "--skip-lines", "N", "lines to leave out at the top", type=int)
    _one(group, "--skip-footer", "N", "rows to leave out at the end", type=int)
    return group


def _output(parser: Parser, save: str = "") -> Any:
    group = parser.add_argument_group("output (a readable table by default)")
    _one(group, "--output -o", "FILE", "write to a file; .csv or .json sets the format")
    _one(group, "--plot", "FILE", "draw it as a .png, .svg or .pdf file")
    if save:
        _one(group, "--save", "FILE", f"write as .toml or .json {save}")
    formats = group.add_mutually_exclusive_group()
    _choice(formats, "--json", "format", "json", "strict JSON: infinity and NaN are null")
    _choice(formats, "--csv", "format", "csv", "CSV, with every row and every digit")
    return formats


def _one(group: Any, flags: str, value: str, about: str, **more: Any) -> None:
    group.add_argument(*flags.split(), metavar=value, help=about, **more)


def _many(group: Any, flags: str, value: str, about: str, **more: Any) -> None:
    _one(group, flags, value, f"{about} (repeatable)", action="append", default=[], **more)


def _switch(group: Any, flag: str, about: str) -> None:
    group.add_argument(flag, action="store_true", help=about)


def _choice(group: Any, flag: str, name: str, value: Any, about: str) -> None:
    group.add_argument(flag, dest=name, action="store_const", const=value, help=about)
