"""``python -m spectral_decomp`` is the ``spectral-decomp`` command."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
