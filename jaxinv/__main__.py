"""``python -m jaxinv``."""

import sys

from jaxinv.cli import main

if __name__ == "__main__":
    sys.exit(main())
