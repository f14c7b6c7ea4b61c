"""Prints each dependency, and those of the dask extra, pinned to its lower bound."""

import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    for requirement in project["dependencies"] + project["optional-dependencies"]["dask"]:
        name, bound = requirement.split(">=")
        print(f"{name}=={bound}")
