"""Keeps what the tests compile, and compiles with less effort where a test's code hardly runs.

This uses private parts of JAX, and test_compiling checks that they still work.
"""

import contextlib
import enum
import hashlib
import os
import platform
import re
import time
from pathlib import Path

import jax
from jax._src import compilation_cache, compiler, lru_cache

from jaxssm.runtime.execution import lanes

_MOST_BYTES = 2 * 2**30
_MOST_DAYS_UNUSED = 30


class Effort(enum.Enum):
    SHIPPED = enum.auto()
    # Narrower loops double the time to compile, and test_lanes shows that they change nothing.
    ONE_WIDTH = enum.auto()
    # Also without LLVM's optimiser. Such code runs ten times as slowly.
    UNOPTIMISED = enum.auto()


_UNOPTIMISED = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):
    _UNOPTIMISED["xla_cpu_use_fusion_emitters"] = False

_effort = Effort.SHIPPED
_jax_options = compiler.get_compile_options
_jax_get = lru_cache.LRUCache.get


def set_effort(effort: Effort) -> None:
    """Compiles with this effort from now on, and forgets what was compiled with another."""
    global _effort
    # On a GPU the optimiser decides how the arithmetic rounds, and running there is to test that.
    if effort is Effort.UNOPTIMISED and jax.default_backend() != "cpu":
        effort = Effort.ONE_WIDTH
    if effort is not _effort:
        _effort = effort
        lanes.tuning = lanes.Tuning() if effort is Effort.SHIPPED else lanes.Tuning(narrowest=2**31)
        compiler.get_compile_options = (
            _unoptimised if effort is Effort.UNOPTIMISED else _jax_options
        )
        jax.clear_caches()


def _unoptimised(*arguments, env_options_overrides=None, **others):
    overrides = (env_options_overrides or {}) | _UNOPTIMISED
    return _jax_options(*arguments, env_options_overrides=overrides, **others)


def share_a_cache() -> None:
    """Has this process, its workers and subprocesses, and later runs keep code in one folder."""
    lru_cache.LRUCache.get = _get_if_whole
    _set_default("jax_persistent_cache_min_compile_time_secs", 0)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        # Without a home to write to, the tests only take longer.
        with contextlib.suppress(OSError, RuntimeError):
            base = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
            root = Path(base, "jaxssm-tests")
            # Whoever can write to the cache can run code, so it is private.
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            prune(root, _MOST_BYTES, _MOST_DAYS_UNUSED)
            _set_default("jax_compilation_cache_dir", str(root / _processor()))


def _set_default(name: str, value: object) -> None:
    if name.upper() not in os.environ:
        os.environ[name.upper()] = str(value)
        jax.config.update(name, value)


def _processor() -> str:
    """Names the instruction set, since code is compiled for one and machines may share a home."""
    try:
        features = re.search(r"^(flags|Features).*", Path("/proc/cpuinfo").read_text(), re.M)
    except OSError:
        features = None
    return hashlib.sha256((features[0] if features else platform.node()).encode()).hexdigest()[:12]


def _get_if_whole(cache: lru_cache.LRUCache, key: str) -> bytes | None:
    """Reads an entry and marks it as used, or removes it if it is damaged or half written.

    JAX would warn, which fails a test that allows no warning, and never replace the entry.
    """
    path = Path(cache.path, f"{key}-cache")
    try:
        entry = _jax_get(cache, key)
        if entry is not None:
            compilation_cache.decompress_executable(entry)
            path.touch()
    except Exception:  # Each of the compressors that JAX may use has its own error.
        with contextlib.suppress(OSError):
            path.unlink()
        return None
    return entry


def prune(root: Path, most_bytes: int, most_days: float) -> None:
    """Removes the entries that are too old, and then those used longest ago until the rest fit."""
    entries = []
    for path in root.glob("*/*-cache"):
        with contextlib.suppress(FileNotFoundError):
            status = path.stat()
            entries.append((status.st_mtime, status.st_size, path))
    total, oldest = 0, time.time() - most_days * 86400
    for used, size, path in sorted(entries, reverse=True):
        total += size
        if total > most_bytes or used < oldest:
            path.unlink(missing_ok=True)
