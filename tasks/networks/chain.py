"""The tasks and resources that stand for a cut model in an app."""

import platform
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import AppError
from ..wiring import Role
from .cache import cut_model
from .manifest import CutIndex, piece_file
from .quantise import pack, unpack
from .runtime import open_session

TRANSFERS = ("float32", "int8")
MAX_PIECES = 64
_ON_X86 = platform.machine().lower() in ("x86_64", "amd64", "i386", "i686")


class GeneratedFunction(NamedTuple):
    role: Role
    name: str
    function: Callable[..., Any]
    parameters: list[str]


class Chain:
    """Each task but the last gives a list of the tensors that cross its cut."""

    def __init__(
        self,
        name: str,
        model: Path,
        input: str | Mapping[str, str],
        pieces: int,
        transfer: str,
        shapes: Mapping[str, Sequence[int]],
    ) -> None:
        _check_options(input, pieces, transfer, shapes)
        self._name, self._input, self._lossy = name, input, transfer == "int8"
        self._from_cache = partial(cut_model, model, pieces, {key: list(shapes[key]) for key in shapes})
        self._cut = self._from_cache()
        self._manifest = manifest = self._cut.manifest
        if isinstance(input, Mapping) and input.keys() != manifest.inputs.keys():
            raise AppError(f"`input` must name a task for each of {list(manifest.inputs)}, not {list(input)}")
        self._unsigned = [piece.unsigned_on_x86 if _ON_X86 else [] for piece in manifest.pieces]
        self._feeders = [input] if isinstance(input, str) else list(dict.fromkeys(input.values()))
        self._tasks = [*(f"{name}_{number}" for number in range(1, len(manifest.pieces))), name]
        self.salt = (
            f"{self._cut.digest} {transfer} {input if isinstance(input, str) else sorted(input.items())}"
        )

    def functions(self) -> Iterator[GeneratedFunction]:
        for index, task in enumerate(self._tasks):
            before = [self._tasks[index - 1]] if index else self._feeders
            yield GeneratedFunction("resource", f"{task}_weights", partial(self._load, index), [])
            yield GeneratedFunction("task", task, partial(self._run, index), [*before, f"{task}_weights"])

    def _load(self, index: int) -> Any:
        # The cache may have been cleared since the app was loaded.
        if CutIndex.read(self._cut.folder) is None and self._from_cache() != self._cut:
            raise AppError(f"the model of '{self._name}' has changed since the app was loaded; run it again")
        return open_session(piece_file(self._cut.folder, index, bool(self._unsigned[index])))

    def _run(self, index: int, /, **arguments: Any) -> Any:
        pieces, outputs = self._manifest.pieces, self._manifest.outputs
        piece, session = pieces[index], arguments[f"{self._tasks[index]}_weights"]
        if index:
            values = dict(zip(pieces[index - 1].hands_on, arguments[self._tasks[index - 1]], strict=True))
        else:
            values = self._model_inputs(arguments)
        feed, unsigned = {name: unpack(values[name]) for name in piece.takes}, self._unsigned[index]
        feed |= {name: _shifted(feed[name], np.uint8) for name in unsigned if name in feed}
        for name, result in zip(piece.gives, session.run(piece.gives, feed), strict=True):
            if name in unsigned:
                result = _shifted(result, np.int8)
            # Rounded at every cut, also between two pieces on one node, so that placement changes no result.
            values[name] = pack(result) if self._lossy and name not in outputs else result
        if index < len(pieces) - 1:
            return [values[name] for name in piece.hands_on]
        named = {name: _sendable(values[name]) for name in outputs}
        return named if len(outputs) > 1 else named[outputs[0]]

    def _model_inputs(self, arguments: Mapping[str, Any]) -> dict[str, Any]:
        types = self._manifest.inputs
        if isinstance(self._input, Mapping):
            given = {name: arguments[task] for name, task in self._input.items()}
        elif isinstance(value := arguments[self._input], Mapping):
            given = dict(value)
        else:
            given = dict.fromkeys(types, value) if len(types) == 1 else {}
        if missing := [name for name in types if name not in given]:
            raise AppError(
                f"the model of '{self._name}' lacks its input '{missing[0]}'; "
                f"let '{self._input}' return a dict with the keys {list(types)}"
            )
        return {name: self._as_input(name, given[name]) for name in types}

    def _as_input(self, name: str, value: Any) -> Any:
        array, wanted = np.asarray(value), np.dtype(self._manifest.inputs[name])
        if not np.can_cast(array.dtype, wanted, "same_kind"):
            raise AppError(
                f"the model of '{self._name}' takes '{name}' as an array of {wanted}, "
                f"not {type(value).__name__} of {array.dtype}; convert it in the task that gives it"
            )
        return array.astype(wanted, copy=False)


def _shifted(levels: Any, dtype: type) -> Any:
    """Between int8 and uint8, whose zero points are 128 apart."""
    return np.asarray(levels.view(np.uint8) ^ np.uint8(128)).view(dtype)


def _sendable(output: Any) -> Any:
    """ONNX Runtime gives text as an array of objects."""
    return output.astype(str) if isinstance(output, np.ndarray) and output.dtype.hasobject else output


def _check_options(input: object, pieces: object, transfer: object, shapes: object) -> None:
    feeders = input.values() if isinstance(input, Mapping) else [input]
    if not all(isinstance(feeder, str) for feeder in feeders):
        raise AppError(f'`input` is a task\'s name, such as "pixels", or a dict of names, not {input!r}')
    if type(pieces) is not int or not 1 <= pieces <= MAX_PIECES:
        raise AppError(f"`pieces` must be a whole number from 1 to {MAX_PIECES}, not {pieces!r}")
    if transfer not in TRANSFERS:
        raise AppError(f'`transfer` must be "float32" or "int8", not {transfer!r}')
    if not isinstance(shapes, Mapping) or not all(
        isinstance(shape, list | tuple) and all(type(side) is int and side >= 0 for side in shape)
        for shape in shapes.values()
    ):
        raise AppError(f'`shapes` must be like {{"pixels": (1, 3, 224, 224)}}, not {shapes!r}')
