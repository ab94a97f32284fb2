"""`python -m dolfinx_qoest` is the `qoest` command."""

import sys

from .cli import main

sys.exit(main())
