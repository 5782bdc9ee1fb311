"""Compiled programs on disk, so that a second run is quick. No fault here may stop a run."""

import contextlib
import importlib
import os
import re
import sys
import zlib
from pathlib import Path

MAX_BYTES = 500_000_000

_given_to_jax: set[str] = set()
"""The folders that jaxq has chosen in this process. Any other is the user's."""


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

    It holds for all that JAX compiles in this process. A folder that you have given JAX is used,
    and never trimmed. Otherwise it is `JAXQ_CACHE_DIR` or the user's cache folder, and if that
    cannot be used, nothing is kept.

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
        if not (present := _jax_folder()) or present in _given_to_jax:
            place.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not _is_private(place):
                return
            jax.config.update("jax_compilation_cache_dir", str(place))
            _given_to_jax.add(str(place))
            _trim(place)
        if jax.config.values[least := "jax_persistent_cache_min_compile_time_secs"] == 1:
            jax.config.update(least, 0)  # JAX's default would pass over most of jaxq's programs.
        reset_cache()  # JAX decides at its first compilation whether it has a cache.


def absorb(warning: str) -> bool:
    """Whether a warning is JAX's about its cache. A damaged entry goes: JAX would never mend it."""
    found = re.match(r"Error (\w+) persistent compilation cache entry for '([\w.-]*)", warning)
    if found and found[1] == "reading" and (place := _jax_folder()):
        # JAX gives only the program's name, which all its shapes share.
        for entry in Path(place).glob(f"{found[2]}*-cache"):
            with contextlib.suppress(OSError):
                if _is_damaged(entry.read_bytes()):
                    entry.unlink()
    return found is not None


def _jax_folder() -> str | None:
    import jax

    return jax.config.values["jax_compilation_cache_dir"]


def _is_damaged(packed: bytes) -> bool:
    """Whether an entry fails to unpack. JAX packs with Zstandard if that is installed, or zlib."""
    unpack = zlib.decompress
    if packed.startswith(b"\x28\xb5\x2f\xfd"):
        try:
            library = "compression.zstd" if sys.version_info >= (3, 14) else "zstandard"
            unpack = importlib.import_module(library).decompress
        except ImportError:
            return False  # Another environment's.
    try:
        unpack(packed)
    except Exception:  # Each library has an error of its own.
        return True
    return False


def _is_private(place: Path) -> bool:
    """The entries are machine code, so whoever can write them can run anything."""
    if sys.platform == "win32":
        return True
    status = place.stat()
    return status.st_uid == os.geteuid() and not status.st_mode & 0o022


def _trim(place: Path) -> None:
    """Keep the newest files that fit in `MAX_BYTES`. For a GPU, JAX puts some in a sub-folder."""
    files, total = [], 0
    for entry in place.rglob("*"):
        with contextlib.suppress(OSError):  # Another process may be trimming too.
            files += [(entry.stat(), entry)] if entry.is_file() else []
    for status, entry in sorted(files, key=lambda pair: -pair[0].st_mtime):
        if (total := total + status.st_size) > MAX_BYTES:
            with contextlib.suppress(OSError):
                entry.unlink()
