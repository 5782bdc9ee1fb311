"""Bad input, help and the cache of compiled programs."""

import os
import subprocess
import sys
from argparse import Namespace
from pathlib import Path

import pytest

from jaxq.cli.flags import COMMANDS
from jaxq.cli.output import in_flags


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("slove link.toml", "solve"),
        ("solve", "MODEL"),
        ("solve absent.toml", "absent.toml"),
        ("solve .", "directory"),
        ("solve link.toml --set capacty=3", "capacity"),
        ("solve link.toml --set capacity=-3", "capacity"),
        ("solve link.toml --set capacity", "="),
        ("solve link.toml --method fast", "exact"),
        ("solve link.toml -o absent/out.csv", "does not exist"),
        ("solve link.toml --save link.toml", "overwrite"),
        ("solve link.toml --plot out.bmp", ".png"),
        ("solve single_server.toml --set 'service=open(1)'", "open"),
        ("sweep link.toml --vary capacity=1:x", "got 'x'"),
        ("sweep multi_server.toml --vary servers=1:9 -m mean_wiat -o out.csv", "mean_wait"),
        ("dimension link.toml capacity", "--at-most"),
        ("allocate link.toml --holding-cost 1 --server-cost 1 --max-servers 3", "Network"),
        ("fit link.toml", "link.toml"),
        ("staff link.toml --handling-time soon", "soon"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_no_file(jaxq_command, line, words):
    before = sorted(Path().iterdir())
    run = jaxq_command(line, status=2)
    assert words in run.error
    assert len(run.error.splitlines()) == 1
    assert not run.out
    assert sorted(Path().iterdir()) == before


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        ("staff: Pass unit='ms', sort=True or unit=.", "Pass --unit ms, --sort or --unit."),
        ("Pass decimal=',' (or skip_lines=1)", "Pass --decimal ',' (or --skip-lines 1)"),
        ("skip_lines is too few; pass spread=1", "--skip-lines is too few; pass --spread 1s"),
        ("Pass where={'my queue': 'A'}, or", "Pass --where 'my queue=A', or"),
        ("Choose with where={'unit': ...}", "Choose with --where unit=VALUE"),
        ("Rounding. Use 64-bit floats, or move away.", "Rounding. Move away."),
        ("the unit of 'skip_lines' in skip_lines.csv", None),
        ("Pass timezone= or unit=None", None),
        ("got unit={ and so on", None),
    ],
)
def test_the_library_s_arguments_become_the_command_s_flags(message, shown):
    args = Namespace(**dict.fromkeys(("unit", "sort", "decimal", "skip_lines", "spread", "where")))
    assert in_flags(message, args) == (shown or message)


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_help_shows_examples_without_loading_jax(command):
    script = "import sys, jaxq.cli; jaxq.cli.main(sys.argv[1:]); "
    script += "assert not {'jax', 'numpy', 'polars'} & set(sys.modules)"
    arguments = [sys.executable, "-c", script, *command.split(), "--help"]
    assert "examples:" in subprocess.check_output(arguments, text=True)


@pytest.mark.slow
def test_a_second_run_compiles_nothing_new(tmp_path):
    model = Path(__file__).parents[2] / "examples" / "models" / "link.toml"
    settings = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    settings["JAXQ_CACHE_DIR"] = str(tmp_path)
    runs = []
    for _ in range(2):
        out = subprocess.check_output([sys.executable, "-m", "jaxq", "solve", model], env=settings)
        runs.append((out, sorted(tmp_path.rglob("*-cache"))))
    assert runs[0][1]
    assert runs[0] == runs[1]
