"""Compiling with Numba. Its cache on disk only saves time, so no fault of the cache stops a run."""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from math import factorial
from typing import Any

# (exp(A) - I) / A to degree 15 is exact to rounding for norms up to RADIUS.
SERIES = tuple(1 / factorial(power + 1) for power in range(16))
RADIUS = 0.8
# Kernels are compiled for the constants here, and their cache does not notice a change in one.
# The paths that the likelihood takes side by side, and the code of an end that is not known.
PATH_LANES, UNKNOWN_END = 32, -1
# No rate near this logarithm is ever kept: it only saves a wild trial from overflow.
LARGEST_LOG = 300.0
# A half-step has the rates of its Gauss point, and this much of their excess over the other's.
OVERSHOOT = 3**0.5 / 3 - 0.5


def compiler(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return `numba.njit(**options)`, with a cache wherever one works. Using it loads Numba."""

    def compile_function(function: Callable[..., Any]) -> Any:
        from numba import njit

        # Fails if no folder can be written, or if Numba has changed the private names used here.
        with suppress(Exception):
            kernel: Any = njit(cache=True, **options)(function)
            kernel._cache = _OptionalCache(kernel._cache)
            return kernel
        return njit(**options)(function)

    return compile_function


class _OptionalCache:
    """Numba's cache of one function, in which every failure counts as a miss."""

    def __init__(self, cache: Any) -> None:
        self._cache, self._save = cache, cache.save_overload
        cache._cache_file = _CheckedFiles(cache._cache_file)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cache, name)

    def load_overload(self, *arguments: Any, **named: Any) -> Any:
        return self._attempt(self._load, *arguments, **named)

    def save_overload(self, *arguments: Any, **named: Any) -> None:
        self._attempt(self._save, *arguments, **named)

    def _load(self, signature: Any, context: Any) -> Any:
        # Numba would first import all that it needs to compile, which takes longer than most fits.
        with suppress(Exception):
            from numba.core.runtime.nrt import rtsys

            rtsys.initialize(context)
            if (compiled := self._cache._load_overload(signature, context)) is not None:
                return compiled
        return self._cache.load_overload(signature, context)

    def _attempt(self, action: Callable[..., Any], *arguments: Any, **named: Any) -> Any:
        with suppress(Exception):
            return action(*arguments, **named)
        # A damaged index would block every later save, and a failed save may leave the index
        # pointing to older code. Emptying it mends both.
        with suppress(Exception):
            self._cache.flush()
        return None


class _CheckedFiles:
    """The cache's files, with a checksum: Numba would run damaged machine code as it found it."""

    def __init__(self, files: Any) -> None:
        self._files, self.flush = files, files.flush

    def save(self, key: Any, compiled: Any) -> None:
        from numba.core.serialize import dumps

        content = dumps((key, compiled))
        self._files.save(key, (hashlib.sha256(content).digest(), content))

    def load(self, key: Any) -> Any:
        if (entry := self._files.load(key)) is None:
            return None
        checksum, content = entry
        if checksum != hashlib.sha256(content).digest():
            return None
        saved_key, compiled = pickle.loads(content)
        # A damaged index can name the file of other argument types.
        return compiled if saved_key == key else None
