"""The ``igmtrans`` command.

So that ``--help`` is quick, synphot, astropy.table and matplotlib are imported only
inside the functions that need them.
"""

from .app import main

__all__ = ["main"]
