"""From the words typed to a command's arguments. Nothing here imports JAX or NumPy."""

import argparse
import difflib
from collections.abc import Sequence
from typing import Any, NoReturn

import jaxq
from jaxq.cli.commands import COMMANDS

ABOUT = "Solve, sweep and size queueing models, and fit them to measured data."

OVERVIEW = """\
examples:
  jaxq solve queue.toml --set service.mean=0.8
  jaxq sweep queue.toml --vary arrivals.rate=0.1:0.9:50 --metric loss
  jaxq sensitivity queue.toml loss
  jaxq dimension queue.toml waiting_room --at-most loss=1e-6
  jaxq size requests.csv --at-most 'response_quantile(0.99)=5'
  jaxq fit requests.csv --phases 4 --save arrivals.toml
  jaxq staff calls.csv --handling-time 240 --service-level 80% --within 20

a model file, such as queue.toml:
  kind = "SingleServerQueue"
  waiting_room = 10
  arrivals = { kind = "Poisson", rate = 0.7 }
  service = { kind = "Erlang", stages = 2, mean = 1.0 }

jaxq COMMAND --help gives a command's flags and more examples.
The exit status is 0 for an answer, 1 if there is none to trust, and 2 for bad input.
"""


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
    top = Parser(prog="jaxq", description=ABOUT, epilog=OVERVIEW)
    top.add_argument("--version", action="version", version=f"jaxq {jaxq.__version__}")
    group = top.add_subparsers(title="commands", dest="command", metavar="COMMAND", required=True)
    for name, module in COMMANDS.items():
        about = (module.__doc__ or name).splitlines()[0]
        summary = about[0].lower() + about[1:].removesuffix(".")
        texts = {"help": summary, "description": about, "epilog": module.HELP}
        module.declare(group.add_parser(name, usage=f"jaxq {name} {module.USAGE} [flags]", **texts))
    if not argv or argv[0] not in group.choices:
        top.parse_args(argv[:1] or ["--help"])
    command: Parser = group.choices[argv[0]]
    args, left = command.parse_known_intermixed_args(argv[1:], argparse.Namespace(command=argv[0]))
    if left:
        command.refuse(next((word for word in left if word.startswith("-")), left[0]))
    return args
