"""``python -m recsurv_sm`` is the ``recsurv-sm`` command."""

import sys

from recsurv_sm.cli import main

if __name__ == "__main__":
    sys.exit(main())
