"""``python -m igmtrans``: the same as the ``igmtrans`` command."""

import sys

from ._cli import main

if __name__ == "__main__":
    sys.exit(main())
