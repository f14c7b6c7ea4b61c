"""Errors that callers further up word differently, and so must tell apart from others."""


class FileError(ValueError):
    """Its message names the file that is at fault."""


class AxesError(ValueError):
    """A filter needs to be told its axes. `for_files` says how to tell the command."""

    def __init__(self, problem: str, for_arrays: str, for_files: str) -> None:
        super().__init__(problem, for_arrays, for_files)
        self.problem, self.for_arrays, self.for_files = problem, for_arrays, for_files

    def __str__(self) -> str:
        return f"{self.problem}. {self.for_arrays}"
