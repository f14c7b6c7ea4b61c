"""The cpu engine: vectorised, threaded C++ loops."""

import os
import sys

# Python run from a checkout imports the checkout, whose kernels were built into the installed copy.
_candidates = (os.path.join(entry, *__name__.split(".")) for entry in sys.path)
__path__ = list(dict.fromkeys([*__path__, *filter(os.path.isdir, _candidates)]))
