"""Runs SciPy's own ndimage tests with gpufilt's functions swapped in: python -m tests.scipy_suite.

It is also the pytest plugin that does the swapping.
"""

import functools
import re
import sys

import pytest
import scipy.ndimage

import gpufilt.ndimage
from gpufilt._ndimage import distance, handed_on

REQUIRED_SHARE = 0.99
# Tests that are known to fail, by a pattern for their names, and why.
KNOWN_FAILURES = {
    "test_gaussian_filter_float16": "float16 is filtered, where SciPy refuses it",
    "test_(white|black)_tophat03": "SciPy lets a bool hold 255 after it subtracts a structure",
}

_calls = []
_outcomes = []


def _counted(function):
    @functools.wraps(function)
    def wrapper(*args, **kwargs):
        _calls.append(function.__name__)
        return function(*args, **kwargs)

    return wrapper


def pytest_configure(config):
    from scipy._lib._array_api import xp_capabilities_table

    # A call that is handed on must find SciPy's own function, and not the one swapped in.
    original = scipy.ndimage.distance_transform_edt
    distance.HandedOn = lambda name: original
    for name in set(gpufilt.ndimage.__all__) - set(handed_on.NAMES):
        ours = _counted(getattr(gpufilt.ndimage, name))
        # The tests look each function up in this table to choose their array libraries.
        xp_capabilities_table[ours] = xp_capabilities_table[getattr(scipy.ndimage, name)]
        setattr(scipy.ndimage, name, ours)


def pytest_collection_modifyitems(items):
    for item in items:
        for pattern, reason in KNOWN_FAILURES.items():
            if re.fullmatch(pattern, item.originalname):
                item.add_marker(pytest.mark.xfail(reason=reason, strict=True))


def pytest_runtest_logreport(report):
    if report.when == "call" and _calls and (not report.skipped or hasattr(report, "wasxfail")):
        _outcomes.append(report.passed)
    _calls.clear()


def main():
    modules = [f"scipy.ndimage.tests.test_{topic}" for topic in ("filters", "morphology")]
    options = [
        "-q",
        "--disable-warnings",
        "-p",
        "no:cacheprovider",
        "-c",
        "/dev/null",
        "-m",
        "not slow",
    ]
    status = pytest.main([*options, *sys.argv[1:], "--pyargs", *modules], [sys.modules[__name__]])
    print(f"{sum(_outcomes)} of the {len(_outcomes)} tests that call gpufilt pass")
    return status or len(_outcomes) < 1000 or sum(_outcomes) < REQUIRED_SHARE * len(_outcomes)


if __name__ == "__main__":
    sys.exit(main())
