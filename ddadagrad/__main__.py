"""`python -m ddadagrad`."""

import sys

from ddadagrad.cli.main import main

sys.exit(main())
