"""Fresh interpreters, for what cannot be tested in this one."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

import gpufilt


def python(script, *arguments, fails=False, timeout=120, **environment):
    """A script's output, or its error output if it is meant to fail."""
    command = [sys.executable, "-P", "-c", textwrap.dedent(script), *map(str, arguments)]
    done = subprocess.run(
        command,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=timeout,
        check=False,
    )
    assert done.returncode == int(fails), done.stdout + done.stderr
    return (done.stderr if fails else done.stdout).strip()


def command(*arguments):
    """The command line, on the gpufilt that this process has imported."""
    start = f"import sys; sys.path.insert(0, {str(Path(gpufilt.__file__).parents[1])!r})"
    return [sys.executable, "-P", "-c", f"{start}; import gpufilt.__main__", *arguments]
