"""Runs an app's or a policy's file as a module that a spawned process can import too, as pickle needs.

The module gets its natural name. If that is taken or cannot be imported, it gets an alias under this
module that spells out its path, which a fresh process can follow with nothing else to go by.
"""

import importlib
import importlib.util
import os
import sys
import traceback
from importlib.machinery import ModuleSpec, SourceFileLoader
from pathlib import Path
from types import ModuleType
from urllib.parse import quote, unquote_to_bytes

from ..errors import AppError
from .layout import Layout

__path__: list[str] = []  # makes this module a package, the parent of the aliases


def run_file(path: Path, kind: str) -> ModuleType:
    """Raises AppError. `kind` is what the user meant the file to be, such as "app"."""
    try:
        text = path.read_bytes()
    except OSError as error:
        raise AppError(f"cannot read the {kind} {path}: {error.strerror}; check its path") from None
    if text.startswith((b"\xff\xfe", b"\xfe\xff")):
        raise AppError(f"{path} is saved as UTF-16, which Python does not read; save it as UTF-8")
    if b"\0" in text:
        raise AppError(f"{path} has null bytes, so it is not Python's source; check its path")
    try:
        return _run_as_module(path, text)
    except (Exception, SystemExit) as error:
        raise AppError(_describe(error, path), function=getattr(error, "function", None)) from error


def _describe(error: BaseException, path: Path) -> str:
    """The error, at the last line of the user's own code that it passed."""
    if isinstance(error, SyntaxError) and error.filename and error.lineno:
        return f"{error.filename}, line {error.lineno}: {type(error).__name__}: {error.msg}"
    place, layout = str(path), Layout(path)
    for frame in traceback.extract_tb(error.__traceback__):
        if layout.holds(Path(frame.filename)):
            place = f"{frame.filename}, line {frame.lineno}"
    return f"{place}: {error}" if isinstance(error, AppError) else f"{place}: {type(error).__name__}: {error}"


def _run_as_module(path: Path, text: bytes) -> ModuleType:
    """Runs `text` afresh, even if the file has been loaded before."""
    layout = Layout(path)
    inner = layout.file.with_suffix("").relative_to(layout.top).parts if layout.in_package else ()
    name = ".".join([_top_name(layout), *inner]).removesuffix(".__init__")
    parent, _, child = name.rpartition(".")
    if parent:
        sys.modules.pop(name, None)
        importlib.import_module(parent)
        if name in sys.modules:  # the package's __init__.py has imported it
            return sys.modules[name]
    module = sys.modules[name] = importlib.util.module_from_spec(_spec(name, path))
    try:
        exec(compile(text, path, "exec"), vars(module))
    except BaseException:
        del sys.modules[name]
        raise
    if parent:
        setattr(sys.modules[parent], child, module)
    return module


def _top_name(layout: Layout) -> str:
    """The name of the file's outermost package, or of the file. Puts its folders on the path."""
    name, file = layout.top.stem, _file_of(layout.top)
    importable = bool(name) and "." not in name and file.suffix == ".py"
    importlib.invalidate_caches()
    taken = importable and _leads_to(name, file) is False
    if str(layout.root) not in sys.path:
        # At the front, an app called random.py would replace that module for all later imports.
        sys.path.insert(len(sys.path) if taken else 0, str(layout.root))
    if str(layout.file.parent) not in sys.path:
        sys.path.append(str(layout.file.parent))  # a file in a package, too, can import its neighbours
    if importable and _leads_to(name, file):
        return name
    return f"{__name__}.{quote(bytes(layout.top)).replace('.', '%2E')}"


def _leads_to(name: str, file: Path) -> bool | None:
    """Whether importing `name` gives this file. None if the name is free."""
    if name in sys.modules:
        origin = getattr(sys.modules[name], "__file__", None) or ""
    else:
        spec = importlib.util.find_spec(name)
        origin = spec.origin if spec else None
    return None if origin is None else os.path.realpath(origin) == os.path.realpath(file)


def _file_of(top: Path) -> Path:
    return top / "__init__.py" if top.is_dir() else top


def _spec(name: str, file: Path) -> ModuleSpec:
    spec = importlib.util.spec_from_file_location(name, file, loader=SourceFileLoader(name, str(file)))
    assert spec, "it is None only without a loader"
    return spec


class _AliasFinder:
    def find_spec(self, fullname: str, path: object = None, target: object = None) -> ModuleSpec | None:
        parent, _, alias = fullname.rpartition(".")
        if parent != __name__:
            return None
        file = _file_of(Path(os.fsdecode(unquote_to_bytes(alias))))
        return _spec(fullname, file) if file.is_absolute() and file.is_file() else None


sys.meta_path.append(_AliasFinder())
