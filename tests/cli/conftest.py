import shlex
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest

from jaxq.cli import main


@pytest.fixture
def jaxq_command(tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder that holds the example models."""
    shutil.copytree(Path(__file__).parents[2] / "examples" / "models", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXQ_CACHE_DIR", "")

    def run(line, status=0):
        code = main(shlex.split(line))
        out, error = capsys.readouterr()
        assert code == status, error
        return SimpleNamespace(out=out, error=error)

    return run
