"""Errors in an app, and how they are told."""

import traceback

MAX_TRACEBACK_CHARACTERS = 8000


class AppError(Exception):
    """An app is wrongly written, or its input cannot be read. The message names the fix."""

    def __init__(self, *args: object, function: str | None = None) -> None:
        super().__init__(*args)
        self.function = function  # the name of the app's function that is at fault, if one is


def describe(error: BaseException) -> str:
    """The traceback from the user's own code on, as valid UTF-8."""
    frames = error.__traceback__
    while frames and _is_ours(frames.tb_frame.f_globals.get("__package__") or ""):
        frames = frames.tb_next
    text = "".join(traceback.format_exception(type(error), error, frames))
    return text[-MAX_TRACEBACK_CHARACTERS:].encode(errors="backslashreplace").decode()


def _is_ours(package: str) -> bool:
    return package in ("ecomobifog.tasks", "ecomobifog.tasks.sources") or package.startswith(
        "ecomobifog.agent"
    )
