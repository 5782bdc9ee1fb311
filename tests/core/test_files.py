"""Atomic writes, and CSV that a spreadsheet does not run."""

import csv
import io
import subprocess
import sys

import pytest

from jaxq.core.files import atomic_write, write_csv


def test_a_failed_write_leaves_the_old_file_and_no_scratch(tmp_path):
    (target := tmp_path / "result.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_write(target) as stream:
        stream.write("half")
        raise KeyboardInterrupt
    assert target.read_text() == "old"
    assert list(tmp_path.iterdir()) == [target]


def test_a_write_through_a_link_keeps_the_link_and_the_mode(tmp_path):
    (target := tmp_path / "real").write_text("old")
    target.chmod(0o600)
    (link := tmp_path / "link").symlink_to(target)
    with atomic_write(link) as stream:
        stream.write("new")
    assert link.is_symlink()
    assert (target.read_text(), target.stat().st_mode & 0o777) == ("new", 0o600)


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="nowhere does not exist"):
        atomic_write(tmp_path / "nowhere" / "file").__enter__()


def test_text_cannot_become_a_formula_and_numbers_keep_their_digits():
    write_csv(text := io.StringIO(), ["=a"], [[" @b"], ["x\r=c"], [-0.1 - 0.2]])
    cells = [row[0] for row in csv.reader(io.StringIO(text.getvalue()))]
    assert cells == ["'=a", "' @b", "x =c", "-0.30000000000000004"]


FULL_DISK = """
import resource, sys, tempfile
from jaxq.core.files import write_table

tempfile.tempdir = sys.argv[1]
resource.setrlimit(resource.RLIMIT_FSIZE, (300, 300))
for suffix in ("xlsx", "parquet", "csv"):
    for rows in (3, 10_000) if suffix == "xlsx" else (10_000,):
        try:
            write_table(f"{sys.argv[1]}/table.{suffix}", ["x"], ([x / 7] for x in range(rows)))
        except OSError as error:
            print(error.strerror)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on a file's size is that of Linux")
def test_a_full_disk_is_an_os_error_and_leaves_nothing(tmp_path):
    command = [sys.executable, "-W", "default", "-c", FULL_DISK, tmp_path]
    run = subprocess.run(command, capture_output=True, text=True)
    assert (run.stdout.splitlines(), run.stderr) == (["File too large"] * 4, "")
    assert not list(tmp_path.iterdir())
