"""The few shapes to which small problems are padded, so that they share compiled programs."""

import functools
from typing import Any

import numpy as np

SMALLEST = 16
#: Up to this size there is one shape per doubling. Beyond, padding costs time, and there are
#: three, in even steps. Sizes are often round numbers, and many of those then need none.
COARSE, STEPS = 128, (40, 50, 64)
#: With more entries of A than this, products cost more than the rest of a step, so none is wasted.
MAX_PADDED = 2**18


@functools.lru_cache(1024)
def rounded(size: int, fine: bool = False) -> int:
    """The padded number of rows or groups. With `fine`, small sizes get the even steps too.

    >>> [rounded(size) for size in (1, 17, 60, 128, 129, 200, 1000)]
    [16, 32, 64, 128, 160, 200, 1024]
    """
    power = max(SMALLEST, 1 << (size - 1).bit_length())
    if power <= (SMALLEST if fine else COARSE):
        return power
    return min(shape for step in STEPS if (shape := power * step // STEPS[-1]) >= size)


def extended(values: Any, length: int, fill: float = 0) -> np.ndarray:
    result = np.full((length, *values.shape[1:]), fill, values.dtype)
    result[: len(values)] = values
    return result
