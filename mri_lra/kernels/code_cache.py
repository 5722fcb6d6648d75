"""A cache of machine code that machines can share, built on Numba's private API.

Numba's own cache numbers its files through an index. Two kinds of processor that compile at once
can take the same number, and one then runs the other's code. It also misses edits to a callee,
and ignores a folder that it cannot write to, such as one filled when a container was built.
"""

from __future__ import annotations

import glob
import hashlib
import inspect
import logging
import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import CompileResultCacheImpl, FunctionCache, NullCache
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

_DIGEST_LETTERS = 16


def attach_cache(compiled: Any, function: Callable[..., Any]) -> None:
    """Give a dispatcher this cache. Raises AttributeError or TypeError if Numba has changed."""
    if not isinstance(compiled._cache, NullCache):
        raise TypeError("the dispatcher keeps its cache elsewhere")
    try:
        compiled._cache = _KernelCache(function)
    except RuntimeError:  # no folder is writable
        with suppress(RuntimeError, OSError):  # without a source file there is no cache at all
            compiled._cache = _ReadOnlyCache(function)


def is_yet_to_be_cached(compiled: Any) -> bool:
    """Whether a kernel has never been compiled, and another process could do that for this one."""
    cached = getattr(compiled, "_cache", None)
    return (
        type(cached) is _KernelCache and not compiled.signatures and cached._cache_file.is_empty()
    )


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:_DIGEST_LETTERS]


class _FirstChoice:
    """Finds the folder that Numba would choose, if it could write there."""

    @staticmethod
    def from_function(function: Callable[..., Any], file: str) -> Any:
        named, beside_source = CompileResultCacheImpl._locator_classes[:2]
        locator: Any = named if getattr(numba.config, "CACHE_DIR", "") else beside_source
        return locator(function, file)


class _KeyedFiles:
    """One file for each key, named by its hash and written whole, so that there is no index.

    New files go into `folder`. Those in `prebuilt` are only read.
    """

    def __init__(self, folder: Path, prebuilt: Path, stem: str, module: str, notice: str) -> None:
        self._folder, self._prebuilt = folder, prebuilt
        self._stem, self._module, self._notice = stem, module, notice

    def _name(self, key: Any) -> str:
        """Numba's key holds the argument types and the processor's name and features."""
        return f"{self._prefix()}.{_digest(key)}.nbc"

    def _prefix(self) -> str:
        return f"{self._stem}.{_digest((numba.__version__, _source_digest(self._module)))}"

    def is_empty(self) -> bool:
        """Whether this source has never been compiled, for any processor."""
        pattern = f"{glob.escape(self._prefix())}.*.nbc"
        return not any(any(folder.glob(pattern)) for folder in (self._folder, self._prebuilt))

    def load(self, key: Any) -> Any:
        for folder in (self._folder, self._prebuilt):
            with suppress(Exception):  # a missing or damaged file is compiled again
                stored_key, data = pickle.loads((folder / self._name(key)).read_bytes())
                if stored_key == key:
                    return data
        _announce(self._notice)
        return None

    def save(self, key: Any, data: Any) -> None:
        draft = self._folder / f"{uuid.uuid4().hex}.tmp"
        try:
            draft.write_bytes(dumps((key, data)))
            draft.replace(self._folder / self._name(key))
        finally:
            draft.unlink(missing_ok=True)

    def flush(self) -> None:
        for path in self._folder.glob(f"{self._stem}.*.nbc"):
            path.unlink(missing_ok=True)


class _KernelCache(FunctionCache):
    notice = "Compiling for this processor. It takes up to half a minute, this once."

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        for name in ("load", "save", "flush"):
            theirs, ours = getattr(type(self._cache_file), name), getattr(_KeyedFiles, name)
            if list(inspect.signature(theirs).parameters) != list(
                inspect.signature(ours).parameters
            ):
                raise TypeError(f"Numba's cache files have another {name}")
        prebuilt = _FirstChoice.from_function(function, inspect.getfile(function)).get_cache_path()
        self._cache_file: Any = _KeyedFiles(
            Path(self.cache_path),
            Path(prebuilt),
            self._impl.filename_base,
            function.__module__,
            self.notice,
        )

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Numba first imports all that it could compile, which machine code has no need of."""
        with suppress(Exception):  # whatever goes wrong here, Numba's own way is left
            rtsys.initialize(target_context)
            if (found := self._load_overload(sig, target_context)) is not None:
                return found
        return super().load_overload(sig, target_context)

    def save_overload(self, *arguments: Any, **keywords: Any) -> None:
        with suppress(OSError):  # a full disk costs the cache, not the run
            super().save_overload(*arguments, **keywords)


class _ReadOnlyResults(CompileResultCacheImpl):
    _locator_classes: Any = (_FirstChoice,)


class _ReadOnlyCache(_KernelCache):
    _impl_class: Any = _ReadOnlyResults
    notice = (
        "Compiling for this processor, which takes up to half a minute. To do it only once, "
        "set NUMBA_CACHE_DIR to a folder that you can write to."
    )


@cache
def _announce(message: str) -> None:
    logging.getLogger("mri_lra").info(message)


@cache
def _source_digest(module: str) -> str:
    """A hash of a module's source, and of every kernel module that it draws on."""
    seen, waiting = set(), [module]
    while waiting:
        seen.add(name := waiting.pop())
        members = vars(sys.modules[name]).values()
        homes = {str(getattr(member, "__module__", "")) for member in members}
        waiting += [home for home in homes - seen if home.startswith("mri_lra.kernels.")]
    files = (getattr(sys.modules[name], "__file__", None) for name in sorted(seen))
    return hashlib.sha256(b"".join(Path(file).read_bytes() for file in files if file)).hexdigest()
