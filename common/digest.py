"""SHA-256 of names and source text."""

import importlib
import sys


def sha256_hex(data: bytes) -> str:
    """By Python's own implementation if it has one, as in `random`: hashlib costs an agent 0.6 MB."""
    try:
        module = importlib.import_module("_sha2" if sys.version_info >= (3, 12) else "_sha256")
    except ImportError:
        module = importlib.import_module("hashlib")
    return str(module.sha256(data).hexdigest())
