"""The nodes' entry points: `executables.<name>()` runs `nodes.<name>.main()`.

A node's imports take a second or more. Here a missing package is one line, and Ctrl-C is silent.
"""

import functools
import importlib
import signal
import sys
from collections.abc import Callable

from cbf_safety_filter import dependencies
from cbf_safety_filter.errors import SafetyFilterError


def __getattr__(name: str) -> Callable[[], int]:
    if name.startswith("_"):
        raise AttributeError(name)
    return functools.partial(_start, name)


def _start(name: str) -> int:
    try:
        dependencies.require()
        return int(importlib.import_module(f"cbf_safety_filter.nodes.{name}").main())
    except SafetyFilterError as error:
        message = str(error)
    except ModuleNotFoundError as error:
        message = dependencies.explain(error)
    except KeyboardInterrupt:
        return 0
    finally:
        # Ctrl-C comes from the terminal and again from launch, by when Python may be exiting.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    print(f"error: {message}", file=sys.stderr)
    return 1
