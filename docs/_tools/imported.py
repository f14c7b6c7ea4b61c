"""A Griffe extension. A filter's shared keywords join its docstring and signature only on import."""

import inspect
from typing import Any

import griffe


class Imported(griffe.Extension):
    """Gives each public function the docstring and parameters that `help` shows."""

    def on_module_members(self, *, mod: Any, **_: Any) -> None:
        """The drop-in's names are made on import, and SciPy documents them."""
        if mod.path == "gpufilt.ndimage":
            mod.exports = []

    def on_package(self, *, pkg: Any, **_: Any) -> None:
        """Called once the package has been read."""
        for module in (pkg, pkg["io"], pkg["masks"], pkg["effects"]):
            for member in (module[name] for name in module.exports):
                for part in (member, *(member.members.values() if member.is_class else ())):
                    if part.is_function and part.docstring:
                        self._update(part.final_target, griffe.dynamic_import(part.path))

    def _update(self, described: Any, function: Any) -> None:
        described.docstring.value = inspect.getdoc(function)
        described.parameters = griffe.Parameters(
            *(
                griffe.Parameter(
                    p.name,
                    kind=griffe.ParameterKind[p.kind.name.lower()],
                    default=None if p.default is p.empty else repr(p.default),
                )
                for p in inspect.signature(function).parameters.values()
            )
        )
