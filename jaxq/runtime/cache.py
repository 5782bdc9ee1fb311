"""Compiled programs on disk, so that a second run is quick. No fault here may stop a run."""

import contextlib
import os
import re
import sys
from pathlib import Path

MAX_BYTES = 500_000_000


def folder() -> Path | None:
    """Where programs go: under `JAXQ_CACHE_DIR`, nowhere if that is empty, or the usual place."""
    if (chosen := os.environ.get("JAXQ_CACHE_DIR")) is not None:
        return Path(chosen).expanduser() / "programs" if chosen else None
    base = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME", "")
    if not os.path.isabs(base):
        base = str(Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache"))
    return Path(base, "jaxq", "programs")


def enable_cache() -> None:
    """Keep compiled programs on disk, as the command line does, so that later runs start sooner.

    It holds for all that JAX compiles in this process. The folder is `JAX_COMPILATION_CACHE_DIR`,
    `JAXQ_CACHE_DIR` or the user's cache folder. If it cannot be used, nothing is kept.

    Examples:
        >>> import jaxq
        >>> jaxq.enable_cache()  # doctest: +SKIP
    """
    import jax
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    # RuntimeError: there is no home folder.
    with contextlib.suppress(OSError, RuntimeError):
        if (place := folder()) is None:
            return
        if not os.environ.get("JAX_COMPILATION_CACHE_DIR"):
            place.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not _is_private(place):
                return
            jax.config.update("jax_compilation_cache_dir", str(place))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        reset_cache()  # JAX decides at its first compilation whether it has a cache.
        _trim(place)


def absorb(warning: str) -> bool:
    """Whether a warning is JAX's about its cache. A damaged entry goes: JAX would never mend it."""
    found = re.match(r"Error (\w+) persistent compilation cache entry for '([\w.-]*)", warning)
    if found and found[1] == "reading":
        with contextlib.suppress(OSError, RuntimeError):
            for entry in place.glob(f"{found[2]}*") if (place := folder()) else ():
                entry.unlink()
    return found is not None


def _is_private(place: Path) -> bool:
    """The entries are machine code, so whoever can write them can run anything."""
    if sys.platform == "win32":
        return True
    status = place.stat()
    return status.st_uid == os.geteuid() and not status.st_mode & 0o022


def _trim(place: Path) -> None:
    """Keep the newest entries that fit in `MAX_BYTES`."""
    entries = [(entry.stat(), entry) for entry in place.iterdir()]
    total = 0
    for status, entry in sorted(entries, key=lambda pair: -pair[0].st_mtime):
        if (total := total + status.st_size) > MAX_BYTES:
            entry.unlink()
