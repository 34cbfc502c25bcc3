"""Finds an app by its bundled name or its file."""

import importlib
import re
from pathlib import Path
from types import ModuleType

from .app import LOADING, App
from .errors import AppError
from .project.importing import run_file
from .sources.vision import INSTALL, has_vision, require_opencv

__all__ = ["BUNDLED", "has_vision", "load_app"]

BUNDLED = ("objects", "sound", "navigation", "sentry", "spotter")


def load_app(spec: str, base: Path) -> App:
    """`spec` is a bundled app's name, FILE.py or FILE.py:VARIABLE. The app's graph is checked."""
    if spec in BUNDLED:
        return _bundled(spec)
    parts = re.fullmatch(r"(.+\.py)(?::(\w+))?", spec, re.IGNORECASE)
    if parts is None:
        raise AppError(f"there is no app '{spec}'; name a .py file, or one of: {', '.join(BUNDLED)}")
    path = (base / Path(parts[1]).expanduser()).absolute()
    app = _pick(_execute(path), parts[2], path)
    try:
        app.graph()
    except AppError as error:
        raise AppError(f"{_place_of_fault(app, error, path)}: {error}", function=error.function) from None
    return app


def _bundled(name: str) -> App:
    if name != "sound":
        require_opencv(f"the app '{name}'")
        if not has_vision():
            raise AppError(f"the app '{name}' needs the photographs in scikit-image; {INSTALL}")
    app: App = importlib.import_module(f".apps.{name}", __package__).app
    return app


def _execute(path: Path) -> ModuleType:
    loading = LOADING.set(path)
    try:
        return run_file(path, "app")
    finally:
        LOADING.reset(loading)


def _place_of_fault(app: App, error: AppError, path: Path) -> str:
    """Where the function stands that an error in the graph blames."""
    step = app._steps.get(error.function or "")
    code = getattr(step.function, "__code__", None) if step else None
    return f"{code.co_filename}, line {code.co_firstlineno}" if code else str(path)


def _pick(module: ModuleType, variable: str | None, path: Path) -> App:
    apps = {name: value for name, value in vars(module).items() if isinstance(value, App)}
    if not apps:
        raise AppError(f'{path} has no app; add `app = App("name")` at its top level')
    if variable is None and len(set(apps.values())) == 1:
        return next(iter(apps.values()))
    if (variable or "app") in apps:
        return apps[variable or "app"]
    problem = f"no app called '{variable}'" if variable else "several apps"
    raise AppError(f"{path} has {problem}; write one of: {', '.join(f'{path.name}:{name}' for name in apps)}")
