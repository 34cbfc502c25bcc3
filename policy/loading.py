"""A strategy's name or file, as a policy."""

import re
import traceback
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path

from ecomobifog.common.errors import InputError, nearest
from ecomobifog.policy.interface import Frame, Policy, Route
from ecomobifog.policy.simple import MANUAL_TIERS, UNPLANNED, ByHand
from ecomobifog.policy.view import TestbedView
from ecomobifog.solver.names import STRATEGIES
from ecomobifog.tasks.errors import AppError
from ecomobifog.tasks.project.importing import run_file

_FILE = re.compile(r"(.+\.py)(?::(\w+))?", re.IGNORECASE)
_OURS = str(Path(__file__).parent)


def policy_file(strategy: str) -> Path | None:
    """The file of FILE.py or FILE.py:CLASS. None for a built-in strategy."""
    return Path(parts[1]).expanduser() if (parts := _FILE.fullmatch(strategy)) else None


def strategy_named(name: str, folder: Path = Path()) -> str:
    """A built-in strategy's usual name, or a policy's file with its path from `folder`."""
    if parts := _FILE.fullmatch(name):
        return str(folder / Path(parts[1]).expanduser()) + (f":{parts[2]}" if parts[2] else "")
    known = {**{name: name for name in UNPLANNED}, **STRATEGIES}
    if name.lower() not in known:
        raise InputError(f"{name!r} is neither a strategy nor a policy's .py file; {nearest(name, known)}")
    return known[name.lower()]


def strategy_label(strategy: str) -> str:
    """For the records, which are shared, and so name no folder."""
    return Path(strategy).name


def make_policy(strategy: str, placement: Mapping[str, str] | None = None, hedge: bool = True) -> Policy:
    if parts := _FILE.fullmatch(strategy):
        return _load(Path(parts[1]), parts[2])
    if strategy in UNPLANNED:
        return ByHand(MANUAL_TIERS.get(strategy), placement)
    return _Planned(strategy, placement, hedge)


class _Planned(Policy):
    """The planner, imported when it is needed, so that a mobile that waits carries no NumPy."""

    def __init__(self, strategy: str, placement: Mapping[str, str] | None, hedge: bool) -> None:
        self._arguments = strategy, placement, hedge

    @cached_property
    def _planner(self) -> Policy:
        from ecomobifog.policy.planner import Planner

        return Planner(*self._arguments)

    def route(self, frame: Frame, testbed: TestbedView) -> Route:
        return self._planner.route(frame, testbed)

    def plan(self, testbed: TestbedView, news: str | None) -> None:
        self._planner.plan(testbed, news)


def blame(error: BaseException) -> str:
    """The error, at the last line that it passed in the file where it left our code."""
    package = str(Path(_OURS).parent)
    calls = traceback.extract_tb(error.__traceback__)
    theirs = [
        call for call in calls if not re.match(rf"{re.escape(package)}/(agent|policy|tasks)/", call.filename)
    ]
    inner = [call for call in theirs if call.filename == theirs[0].filename] or calls
    return f"{Path(inner[-1].filename).name}, line {inner[-1].lineno}: {type(error).__name__}: {error}"


def _load(path: Path, name: str | None) -> Policy:
    try:
        module = run_file(path.absolute(), "policy")
    except AppError as error:
        raise InputError(str(error)) from error
    kinds = {
        label: kind
        for label, kind in vars(module).items()
        if isinstance(kind, type) and issubclass(kind, Policy) and kind.route is not Policy.route
    }
    if not kinds:
        raise InputError(
            f"{path} has no policy; add a subclass of ecomobifog.policy.Policy with a `route` method"
        )
    labels = {kind: label for label, kind in reversed(kinds.items())}  # one for each, however many it has
    own = sorted(label for kind, label in labels.items() if kind.__module__ == module.__name__)
    own = own or sorted(labels.values())
    if name not in kinds and (name or len(own) > 1):
        problem = f"no policy called {name!r}" if name else "several policies"
        raise InputError(f"{path} has {problem}; write one of: {', '.join(f'{path.name}:{n}' for n in own)}")
    try:
        return kinds[name or own[0]]()
    except (Exception, SystemExit) as error:
        entered = error.__traceback__ and error.__traceback__.tb_next
        why = blame(error) if entered else f"{error}; give each argument of its __init__ a default"
        raise InputError(f"{path}: cannot make {name or own[0]}(): {why}") from error
