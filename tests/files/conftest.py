import pytest


@pytest.fixture
def run(cli):
    """`gpufilt run`, which must succeed. It gives all that was printed."""

    def succeeding(line, *more):
        status, said = cli(f"run {line}", *more)
        assert status == 0, said
        return said

    return succeeding
