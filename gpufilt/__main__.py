"""`python -m gpufilt`."""

import sys

from gpufilt._cli.main import main

sys.exit(main())
