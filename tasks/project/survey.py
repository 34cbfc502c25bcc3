"""What nodes must agree on about an app's code, by names that do not depend on where it lies."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from .layout import Layout
from .libraries import library_versions
from .modules import follow_imports

Functions = Iterable[Callable[..., Any]]


class Survey(NamedTuple):
    modules: dict[str, str]  # by their paths from the folder of the app's file
    libraries: dict[str, str]
    imports_skip: bool


class Project:
    """The app's file is the one that calls App(). `entry` is the one that was named, which may import it."""

    def __init__(self, namespace: dict[str, Any], entry: Path | None) -> None:
        self._namespace, self._entry = namespace, entry
        self._file = Path(os.path.abspath(namespace.get("__file__") or ""))
        # Read now: the fingerprint must describe the code that runs, even if the file is edited later.
        self.text = self._file.read_bytes() if self._file.is_file() else b""
        self._surveys: dict[frozenset[tuple[str, Path]], Survey] = {}

    def survey(self, functions: Functions) -> Survey:
        """The files are read once, so a later edit does not show."""
        spaces = [getattr(function, "__globals__", {}) for function in functions]
        # With ".." in its path, the app's own file would pass for one of its modules.
        homes = frozenset(
            (it["__name__"], Path(os.path.abspath(it["__file__"]))) for it in spaces if it.get("__file__")
        )
        if homes not in self._surveys:
            self._surveys[homes] = self._read(homes) if self.text else Survey({}, {}, False)
        return self._surveys[homes]

    def classes(self, functions: Functions) -> dict[type, str]:
        """The classes of the app's file, and of its own modules that are imported by now, to their names."""
        modules = self.survey(functions).modules
        files = {os.path.normpath(self._file.parent / name): name for name in modules}
        found = dict(_classes(self._namespace, self._namespace.get("__name__"), ":"))
        for module in list(sys.modules.values()) if files else ():
            if issubclass(type(module), ModuleType):
                space = object.__getattribute__(module, "__dict__")  # getattr would load a lazy module
                if name := files.get(os.path.normpath(str(space.get("__file__")))):
                    found |= _classes(space, space.get("__name__"), f"{name}:")
        return found

    def _read(self, homes: Iterable[tuple[str, Path]]) -> Survey:
        entries = [self._entry, *(file for name, file in homes if name == "__main__")]
        layouts = [Layout(file) for file in (self._file, *entries) if file]
        files = [file for name, file in homes if name.partition(".")[0] != "ecomobifog"]
        imports = follow_imports(layouts, files)
        modules = {
            Path(os.path.relpath(file, self._file.parent)).as_posix(): digest
            for file, digest in imports.files.items()
            if file != self._file
        }
        return Survey(dict(sorted(modules.items())), library_versions(imports.library_names), imports.skip)


def _classes(space: Mapping[str, Any], module: str | None, prefix: str) -> Iterator[tuple[type, str]]:
    """Those defined at a module's top level, and inside those."""
    waiting, seen = [(prefix, space)], set()
    while waiting:
        prefix, space = waiting.pop()
        for name, value in list(space.items()):
            if issubclass(type(value), type) and value.__module__ == module and value not in seen:
                seen.add(value)
                waiting.append((f"{prefix}{name}.", vars(value)))
                yield value, prefix + name
