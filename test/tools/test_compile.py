"""`compile` leaves no kernel for a node to compile."""

import os
import subprocess
import sys

from cbf_safety_filter import user_cache

PROGRAM = """
import gc, inspect
from numba.core.dispatcher import Dispatcher
from cbf_safety_filter.tools.cli import main

assert main(["compile"]) == 0
for kernel in [each for each in gc.get_objects() if isinstance(each, Dispatcher)]:
    function = kernel.py_func
    if function.__module__.startswith("cbf_") and "@pinned" in inspect.getsource(function):
        assert kernel.overloads, f"{function.__module__}.{function.__name__} was not reached"
"""


def test_it_reaches_every_kernel_and_shows_its_progress(tmp_path):
    kernels = user_cache.folder("kernels")
    kernels.mkdir(parents=True, exist_ok=True)
    (tmp_path / "cbf_safety_filter").mkdir()
    (tmp_path / "cbf_safety_filter/kernels").symlink_to(kernels)  # but no fitted shapes
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    command = [sys.executable, "-c", PROGRAM]
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert done.returncode == 0, done.stderr
    assert "[2/" in done.stdout
