import os
import subprocess
import sys

import pytest


@pytest.mark.slow
def test_the_cache_can_be_enabled_after_a_first_solve(tmp_path):
    solve = "jaxq.Link({}, unicast=jaxq.Traffic([1], 1.0)).solve()"
    code = f"import jaxq; {solve.format(2)}; jaxq.enable_cache(); {solve.format(3)}"
    settings = os.environ | {"JAXQ_CACHE_DIR": str(tmp_path), "JAX_COMPILATION_CACHE_DIR": ""}
    subprocess.run([sys.executable, "-c", code], env=settings, check=True)
    assert list(tmp_path.rglob("*-cache"))
