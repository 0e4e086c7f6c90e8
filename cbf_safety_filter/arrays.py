"""The array types used in annotations."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
IndexArray = NDArray[np.int64]
Records = NDArray[np.void]
