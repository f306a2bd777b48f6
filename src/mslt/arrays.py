"""Names for array types, and the memory behind large arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

# Two ages closer than this, in years, are the same age.
AGE_TOLERANCE = 1e-8


def keep_freed_memory() -> None:
    """Have glibc reuse large arrays, where it would give each back and take fresh pages again.

    Once a block is freed it keeps any of that size, up to 32 MB. This one is never touched.
    """
    np.empty(2**25 - 2**16, dtype=np.uint8)
