"""`python -m cbf_safety_filter` is the `cbf-safety-filter` command."""

import sys

from cbf_safety_filter.tools.cli import main

if __name__ == "__main__":
    sys.exit(main())
