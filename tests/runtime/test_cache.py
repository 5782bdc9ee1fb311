import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from jaxq.runtime import cache


@pytest.mark.slow
def test_the_cache_can_be_enabled_after_a_first_solve(tmp_path):
    solve = "jaxq.Link({}, unicast=jaxq.Traffic([1], 1.0)).solve()"
    code = f"import jaxq; {solve.format(2)}; jaxq.enable_cache(); {solve.format(3)}"
    settings = os.environ | {"JAXQ_CACHE_DIR": str(tmp_path), "JAX_COMPILATION_CACHE_DIR": ""}
    subprocess.run([sys.executable, "-c", code], env=settings, check=True)
    assert list(tmp_path.rglob("*-cache"))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """jaxq's own folder, with JAX's settings put back afterwards."""
    monkeypatch.setenv("JAXQ_CACHE_DIR", str(tmp_path))
    names = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"
    before = {name: jax.config.values[name] for name in names}
    jax.config.update(names[0], None)
    (tmp_path / "programs").mkdir(mode=0o700)
    yield tmp_path / "programs"
    for name, value in before.items():
        jax.config.update(name, value)
    reset_cache()


def test_a_folder_that_the_user_gave_jax_is_kept_and_not_trimmed(folder, monkeypatch):
    (own := folder.parent / "mine").mkdir()
    (own / "jit_f-0-cache").write_bytes(b"program")
    monkeypatch.setattr(cache, "MAX_BYTES", 0)
    jax.config.update("jax_compilation_cache_dir", str(own))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 5)
    cache.enable_cache()
    assert jax.config.jax_compilation_cache_dir == str(own)
    assert jax.config.jax_persistent_cache_min_compile_time_secs == 5
    assert (own / "jit_f-0-cache").exists()


def test_trimming_goes_on_past_a_sub_folder(folder, monkeypatch):
    (tuning := folder / "xla_gpu_per_fusion_autotune_cache_dir").mkdir()
    files = [folder / "oldest", tuning / "old", folder / "new", tuning / "newest"]
    for age, file in enumerate(files):
        file.write_bytes(bytes(100))
        os.utime(file, (age, age))
    os.utime(tuning, (1.5, 1.5))
    monkeypatch.setattr(cache, "MAX_BYTES", 250)
    cache.enable_cache()
    assert [file.exists() for file in files] == [False, False, True, True]


def test_only_the_damaged_entry_of_a_name_goes(folder):
    cache.enable_cache()
    doubled = jax.jit(lambda x: 2 * x)
    for size in (1, 2):
        doubled(np.ones(size))
    good, bad = folder.glob("jit__lambda*-cache")
    bad.write_bytes(bad.read_bytes()[:50])
    doubled.clear_cache()
    with pytest.warns(UserWarning, match="compilation cache") as caught:
        for size in (1, 2):
            jax.jit(lambda x: 2 * x)(np.ones(size))
    assert cache.absorb(str(caught[0].message))
    assert (good.exists(), bad.exists()) == (True, False)
