"""Follows an app's imports by reading its files, so that every node finds the same ones, run or not."""

import ast
import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ecomobifog.common.digest import sha256_hex

from .layout import Layout

_RUNTIME = "ecomobifog"


@dataclass
class Imports:
    files: dict[Path, str] = field(default_factory=dict)  # the user's own, to hashes of their text
    own_names: set[str] = field(default_factory=set)  # the top-level names under which those are imported
    library_names: set[str] = field(default_factory=set)
    skip: bool = False  # whether SKIP is imported


def text_hash(text: bytes, *heads: bytes) -> str:
    """The same whichever line endings an editor wrote, and with or without a byte order mark."""
    lines = text.removeprefix(b"\xef\xbb\xbf").splitlines()
    return sha256_hex(b"\n".join([*heads, *lines]))[:12]


def follow_imports(layouts: Sequence[Layout], more_files: Iterable[Path] = ()) -> Imports:
    """Starts from each layout's file, and from those of `more_files` that are the user's own."""

    def is_own(path: Path) -> bool:
        return any(layout.holds(path) for layout in layouts)

    folders = [folder for layout in layouts for folder in (layout.root, layout.file.parent)]
    folders += filter(is_own, (Path(os.path.abspath(entry)) for entry in sys.path if os.path.isabs(entry)))
    found, read = Imports(), set()
    waiting = [*(layout.file for layout in layouts), *filter(is_own, more_files)]
    while waiting:
        file = waiting.pop()
        if file in read:
            continue
        try:
            text = file.read_bytes()
        except OSError:
            continue
        read.add(file)
        if text.strip() or file.name != "__init__.py":  # a node does as well without a blank one
            found.files[file] = text_hash(text)
        if (file.parent / "__init__.py").is_file() and is_own(file.parent) and not _is_runtime(file):
            waiting.append(file.parent / "__init__.py")
        for level, parts in _imported(text):
            if level:
                base = file.parents[min(level, len(file.parents)) - 1]
                waiting += filter(is_own, [base / "__init__.py", *_files_along(base, parts)])
            elif parts[0] == _RUNTIME:
                found.skip |= parts[-1] == "SKIP"
            elif files := _first_files(folders, parts, layouts[0].file):
                waiting += filter(is_own, files)
                (found.own_names if is_own(files[0]) else found.library_names).add(parts[0])
            elif parts[0] not in sys.stdlib_module_names:
                found.library_names.add(parts[0])
    return found


def _is_runtime(file: Path) -> bool:
    return file.is_relative_to(Path(__file__).parents[1])


def _first_files(folders: Iterable[Path], parts: Sequence[str], app_file: Path) -> list[Path]:
    # An app's file that is named after a library means the library when it imports that name.
    candidates = (_files_along(folder, parts) for folder in folders)
    return next((files for files in candidates if files and files != [app_file]), [])


def _files_along(folder: Path, parts: Sequence[str]) -> list[Path]:
    """The files that importing a dotted name runs. Its last parts may be names inside a module."""
    files: list[Path] = []
    for part in parts:
        if part == "*":  # a package's __all__ may name any of its modules
            return files + sorted(folder.glob("*.py")) if files else files
        if os.path.isfile(folder / part / "__init__.py"):
            files.append(folder / part / "__init__.py")
        elif os.path.isfile(folder / f"{part}.py"):
            return [*files, folder / f"{part}.py"]
        folder /= part
    return files


def _imported(text: bytes) -> Iterator[tuple[int, list[str]]]:
    """Each import anywhere in the text, as its count of leading dots and its dotted name."""
    try:
        with warnings.catch_warnings(action="ignore"):  # the real import gives them
            nodes = list(ast.walk(ast.parse(text)))
    except (SyntaxError, ValueError):
        return
    bound = {}
    for node in nodes:
        match node:
            case ast.Import(names):
                for alias in names:
                    bound[alias.asname or alias.name] = alias.name.split(".")
                    yield 0, alias.name.split(".")
            case ast.ImportFrom(module, names, level):
                for alias in names:
                    parts = [*(module.split(".") if module else ()), alias.name]
                    bound[alias.asname or alias.name] = parts
                    yield level or 0, parts
            case ast.Call(
                ast.Name("import_module") | ast.Attribute(attr="import_module"), [ast.Constant(str(name)), *_]
            ) if all(map(str.isidentifier, name.lstrip(".").split("."))):
                yield len(name) - len(name.lstrip(".")), name.lstrip(".").split(".")
    for node in nodes:
        if isinstance(node, ast.Attribute) and node.attr == "SKIP":
            owner = bound.get(ast.unparse(node.value), [""])
            if owner[0] == _RUNTIME:
                yield 0, [*owner, node.attr]
