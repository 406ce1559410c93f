"""`python -m napari_invprob` is the `invprob` command."""

import sys

from napari_invprob.cli import main

if __name__ == "__main__":
    sys.exit(main())
