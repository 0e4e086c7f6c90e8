"""Measurements that are too slow, or too dependent on the machine, for the test suite."""

import os

# Before NumPy loads: on 7 x 7 matrices a pool of threads only adds noise.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
