"""Types of arrays. Their shapes are given where they are made, as in `(pieces, dim)`."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating]
Integers: TypeAlias = NDArray[np.integer]
Flags: TypeAlias = NDArray[np.bool_]
Selection: TypeAlias = Integers | Flags | slice  # picks rows of a table
Point: TypeAlias = Sequence[float] | Floats  # or a direction, as users give it
