"""`python -m mmvdist` is the `mmvdist` command."""

import sys

from mmvdist.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
