"""Prints each dependency, and those of the extras for files, pinned to its lower bound."""

import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    extras = [project["optional-dependencies"][name] for name in ("dask", "heic", "video")]
    for requirement in sum(extras, project["dependencies"]):
        name, bound = requirement.split(">=")
        print(f"{name}=={bound}")
