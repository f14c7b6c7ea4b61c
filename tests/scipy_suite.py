"""Runs SciPy's own ndimage tests with gpufilt's functions swapped in: python -m tests.scipy_suite.

It is also the pytest plugin that does the swapping.
"""

import functools
import re
import sys

import pytest
import scipy.ndimage

import gpufilt.ndimage

REQUIRED_SHARE = 0.99
# Tests that are known to fail, by a pattern for their names, and why.
KNOWN_FAILURES = {
    "test_gauss03$": "float32 is summed in float32, and the test asks for 8 digits of a total",
    "test_gaussian_filter_float16$": "float16 is filtered, where SciPy refuses it",
    "test_(white|black)_tophat03$": "SciPy lets a bool hold 255 after it subtracts a structure",
}

_calls = []
_outcomes = {}


def _counted(function):
    @functools.wraps(function)
    def wrapper(*args, **kwargs):
        _calls.append(function.__name__)
        return function(*args, **kwargs)

    return wrapper


def pytest_configure(config):
    from scipy._lib._array_api import xp_capabilities_table

    for name in gpufilt.ndimage.__all__:
        ours = _counted(getattr(gpufilt.ndimage, name))
        # The tests look each function up in this table to choose their array libraries.
        xp_capabilities_table[ours] = xp_capabilities_table[getattr(scipy.ndimage, name)]
        setattr(scipy.ndimage, name, ours)


def pytest_runtest_logreport(report):
    if report.when == "call" and _calls and not report.skipped:
        _outcomes[report.nodeid] = report.passed
    _calls.clear()


def main():
    modules = [f"scipy.ndimage.tests.test_{topic}" for topic in ("filters", "morphology")]
    options = ["-q", "--tb=line", "-p", "no:cacheprovider", "-c", "/dev/null", "-m", "not slow"]
    pytest.main([*options, *sys.argv[1:], "--pyargs", *modules], plugins=[sys.modules[__name__]])
    failed = [test for test, passed in _outcomes.items() if not passed]
    unexplained = [
        test for test in failed if not any(re.search(known, test) for known in KNOWN_FAILURES)
    ]
    stale = [
        known for known in KNOWN_FAILURES if not any(re.search(known, test) for test in failed)
    ]
    print(f"{len(_outcomes) - len(failed)} of the {len(_outcomes)} tests that call gpufilt pass")
    print(*(f"fails, and is not listed: {test}" for test in unexplained), sep="\n")
    print(*(f"listed, but does not fail: {known}" for known in stale), sep="\n")
    return (
        len(_outcomes) < 1000
        or bool(unexplained or stale)
        or len(failed) > (1 - REQUIRED_SHARE) * len(_outcomes)
    )


if __name__ == "__main__":
    sys.exit(main())
