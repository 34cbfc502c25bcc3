"""The strategies' names. Reading them needs no NumPy."""

from collections.abc import Iterator, Mapping

_PAPER_NAMES = {
    "genetic": "a-gta-s",
    "genetic-full-speed": "ota-s",
    "fog-only": "a-of-s",
    "cloud-only": "a-oc-s",
    "mobile-only": "a-om-s",
    "exhaustive": "a-es-s",
}
_NAMES = {name: name for name in ("exact", *_PAPER_NAMES)} | {
    paper: name for name, paper in _PAPER_NAMES.items()
}


class _Strategies(Mapping[str, str]):
    """Every accepted name, in any case, to its readable name."""

    def __getitem__(self, name: str) -> str:
        return _NAMES[str(name).strip().lower()]

    def __iter__(self) -> Iterator[str]:
        return iter(_NAMES)

    def __len__(self) -> int:
        return len(_NAMES)

    def __repr__(self) -> str:
        return repr(_NAMES)


STRATEGIES: Mapping[str, str] = _Strategies()
