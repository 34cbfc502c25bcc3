"""Where the server listens, and whom it answers. No sockets."""

import hmac
import ipaddress
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Self
from urllib.parse import urlsplit

from ecomobifog.common.config import read_text
from ecomobifog.common.errors import InputError

LOOPBACK = "127.0.0.1"
SHORTEST_TOKEN = 16
MAKE_A_TOKEN = "(umask 077; python3 -c 'import secrets; print(secrets.token_urlsafe())' > web.token)"


class Denial(NamedTuple):
    status: int
    why: str


@dataclass(frozen=True)
class WebAccess:
    host: str
    port: int
    token: str | None = field(repr=False)

    @classmethod
    def read(cls, address: str, token_file: Path | None) -> Self:
        """`address` is PORT or HOST:PORT."""
        host, _, port = address.rpartition(":")
        host = LOOPBACK if host in ("", "localhost") else host.removeprefix("[").removesuffix("]")
        try:
            loopback = ipaddress.ip_address(host).is_loopback
        except ValueError:
            port = ""
        if not (port.isascii() and port.isdigit() and len(port) <= 5 and int(port) < 2**16):
            raise InputError(
                f"--web takes a port, or one of this host's IP addresses and a port, not {address!r}; "
                "write it like 8080 or 192.168.1.5:8080"
            )
        if not (loopback or token_file):
            raise InputError(
                f"other hosts could reach the page on {host}, so it needs a token; "
                f"make one with {MAKE_A_TOKEN}, and add --token-file web.token"
            )
        return cls(host, int(port), _read_token(token_file) if token_file else None)

    @property
    def loopback(self) -> bool:
        return ipaddress.ip_address(self.host).is_loopback

    def denial(self, headers: Mapping[str, str]) -> Denial | None:
        """None if a request with these headers may be answered."""
        host = headers.get("Host", "")
        # DNS rebinding makes another site's page our own origin, but under that site's name. Such a page
        # has no token, so with a token any name will do.
        if not (self.token or _names_loopback(host)):
            return Denial(403, "This page answers only to localhost and 127.0.0.1.")
        own_origins = (None, f"http://{host}", f"https://{host}")
        # Following a link is harmless: the page that held it cannot read ours, and may not frame it.
        follows_link = headers.get("Sec-Fetch-Dest") == "document"
        from_elsewhere = headers.get("Sec-Fetch-Site", "none") not in ("none", "same-origin")
        if headers.get("Origin") not in own_origins or (from_elsewhere and not follows_link):
            return Denial(403, "Another site's page may not use this one.")
        scheme, _, given = headers.get("Authorization", "").partition(" ")
        given_bytes = given.strip().encode(errors="replace") if scheme.lower() == "bearer" else b""
        if self.token and not hmac.compare_digest(given_bytes, self.token.encode()):
            return Denial(401, "This needs the token, as in: Authorization: Bearer TOKEN")
        return None


def _names_loopback(host: str) -> bool:
    """With any port, since an SSH tunnel may change it."""
    try:
        name = None if "@" in host else urlsplit(f"//{host}").hostname
        return name == "localhost" or ipaddress.ip_address(name or "").is_loopback
    except ValueError:
        return False


def _read_token(path: Path) -> str:
    token = read_text(path).strip()
    if not (SHORTEST_TOKEN <= len(token) <= 1000 and all("!" <= letter <= "~" for letter in token)):
        raise InputError(
            f"{path}: a token is one word of {SHORTEST_TOKEN} to 1000 ASCII characters; "
            f"make one with {MAKE_A_TOKEN}"
        )
    return token
