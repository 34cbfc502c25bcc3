"""The page as one document, with the headers that let it load nothing else."""

import base64
import hashlib
from pathlib import Path

_FOLDER = Path(__file__).with_name("page")
_SCRIPTS = ("parts.js", "graph.js", "charts.js", "panels.js", "main.js")


def document() -> tuple[str, dict[str, str]]:
    """It holds nothing of the testbed, so it may also be what asks for the token."""
    style, script = _text("page.css"), "".join(map(_text, _SCRIPTS))
    html = _text("page.html").replace("/*STYLE*/", style).replace("/*SCRIPT*/", script)
    policy = [
        "default-src 'none'",
        f"style-src {_hash(style)}",
        f"script-src {_hash(script)}",
        "connect-src 'self'",
        "img-src data:",
        "base-uri 'none'",
        "form-action 'none'",
        "frame-ancestors 'none'",
        "require-trusted-types-for 'script'",  # No string can become markup.
    ]
    return html, {
        "Content-Security-Policy": "; ".join(policy),
        "Cross-Origin-Resource-Policy": "same-origin",
        "X-Content-Type-Options": "nosniff",
        "Cache-Control": "no-store",
    }


def _text(name: str) -> str:
    return (_FOLDER / name).read_text(encoding="utf-8")


def _hash(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
