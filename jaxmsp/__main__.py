"""`python -m jaxmsp`."""

import sys

from jaxmsp.cli import main

if __name__ == "__main__":
    sys.exit(main())
