"""Names for the kinds of array that pass between stages."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[Any]
"""float32 or float64. NumPy 2's stubs would not let a `floating` array take the place of one made by `zeros`."""
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
Bytes = NDArray[np.uint8]
Pose = Floats
"""A 4x4 rigid transform in float64, named `a_from_b`: it takes coordinates in frame b to frame a."""
