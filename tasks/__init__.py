"""The API that apps are written with."""

from .app import App
from .errors import AppError
from .sources import camera, pictures, video
from .wavfile import wav

__all__ = ["App", "AppError", "camera", "pictures", "video", "wav"]
