"""What the commands say of the files that they read, and the files that they write."""

import json
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest
from python_calamine import CalamineWorkbook

import jaxq
from jaxq.cli import inputs

INPUTS = Path(__file__).parents[1] / "io" / "inputs"


def test_staff_counts_a_log_of_calls(jaxq_command):
    out = jaxq_command(f"staff {INPUTS}/one_row_per_call.csv --aht 240").out
    assert "18 calls" in out
    assert all(word in out.splitlines()[0] for word in ("18 rows", "'started'", "30 min"))


def test_staff_asks_and_warns(jaxq_command):
    line = f"staff {INPUTS}/label_from_duration.csv --column Offered --handling-column 'Avg talk'"
    assert "--interval" in jaxq_command(line, status=2).error
    assert "no steady" in jaxq_command(f"staff {INPUTS}/daily_totals.csv --aht 240").error


def test_staff_sums_shorter_rows(jaxq_command):
    rows = "".join(f"9:{5 * n:02},{q},{70 + 5 * (n == 0)}\n" for n in range(6) for q in "AB")
    Path("day.csv").write_text("start,queue,calls\n" + rows)
    line = "staff day.csv --aht 10min --target 75% --within 60 --json --where queue=A"
    assert json.loads(jaxq_command(line + " --aggregate 30min").out)["agents"] == [149]
    assert "--aggregate 30min" in jaxq_command(line + " --interval 30min").error.splitlines()[0]
    assert "--where queue=VALUE" in jaxq_command(line[:-1] + "C", status=2).error


def test_results_as_excel_and_parquet(jaxq_command):
    Path("calls.csv").write_text("slot,calls\n=1+1,425\nhttp://example.org,0\n")
    for name in ("out.xlsx", "out.parquet"):
        jaxq_command(
            f"staff calls.csv --interval 30min --aht 600 --target 75% --within 60 -o {name}"
        )
    frame = pl.read_parquet("out.parquet")
    header, *rows = CalamineWorkbook.from_path("out.xlsx").get_sheet_by_index(0).to_python()
    assert header == frame.columns
    assert [row[0] for row in rows] == frame["interval"].to_list() == ["=1+1", "http://example.org"]
    assert [row[header.index("agents")] for row in rows] == frame["agents"].to_list() == [149, 0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "line",
    [
        "solve multi_server.toml",
        "solve tandem.toml --compare",
        "sweep multi_server.toml --vary waiting_room=1,none --allow-failed -m mean_wait",
        "sensitivity multi_server.toml mean_wait",
        "dimension multi_server.toml servers --at-most mean_wait=10",
    ],
)
def test_every_kind_of_result_fits_a_typed_table(jaxq_command, line):
    for name in ("out.csv", "out.parquet", "out.xlsx"):
        jaxq_command(f"{line} -o {name}")
    frame = pl.read_parquet("out.parquet")
    assert frame.shape == pl.read_csv("out.csv", infer_schema=False).shape
    assert pl.Float64 in frame.dtypes
    sheet = CalamineWorkbook.from_path("out.xlsx").get_sheet_by_index(0)
    assert (sheet.height - 1, sheet.width) == frame.shape


@pytest.mark.skipif(sys.platform != "linux", reason="the names are those of Linux")
def test_an_open_file_is_appended_to_and_not_replaced(tmp_path):
    script = """if True:
        from jaxq.core.files import write_table
        for name in ("/dev/stdout", "/dev/stderr", "/dev/fd/1", "/proc/self/fd/2"):
            write_table(name, ["a"], [])
    """
    (log := tmp_path / "log.csv").write_text("old\n")
    with open(log, "a") as stream:
        subprocess.run([sys.executable, "-c", script], stdout=stream, stderr=stream, check=True)
    assert log.read_text() == "old\n" + "a\n" * 4


class Answer(jaxq.Solution):
    busy: jaxq.Reals = jaxq.metric("servers")


class Rough(jaxq.Model[Answer]):
    rate: jaxq.Reals = jaxq.real()
    methods = ("auto", "exact", "approximate")

    def _choose_method(self):
        return "approximate"

    def _solve_exact(self):
        raise ValueError("it is too large")

    def _solve_approximate(self):
        return Answer(2 * self.rate, status=jaxq.Status.UNRELIABLE)


def test_unreliable_numbers_are_shown_after_a_warning(jaxq_command, monkeypatch):
    monkeypatch.setattr(inputs, "model", lambda args: Rough(3.5))
    for line in ("solve m", "solve m --compare", "sweep m --vary rate=3.5,4"):
        for flag, status in (("", 1), (" --method auto", 1), (" --method approximate", 0)):
            run = jaxq_command(line + flag, status)
            assert run.error.startswith("jaxq: warning:")
            assert "UNRELIABLE" in run.error
            assert " 7" in run.out
    assert "method approximate (UNRELIABLE)" in jaxq_command("solve m", 1).out
