"""`python -m mather_hpc` is the `mather` command."""

import sys

from mather_hpc.cli import main

sys.exit(main())
