"""HTML in which all is text unless it was made here, so that no name of a user's can become markup."""

import html
from collections.abc import Iterable, Sequence

_VOID = ("img", "meta")


class Html(str):
    __slots__ = ()


def tag(name: str, /, *children: object, **attributes: str) -> Html:
    """An attribute's trailing "_" is dropped, and others become "-": `class_`, `http_equiv`."""
    pairs = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{html.escape(value)}"'
        for key, value in attributes.items()
        if value
    )
    inside = "".join(child if isinstance(child, Html) else html.escape(str(child)) for child in children)
    return Html(f"<{name}{pairs}>" if name in _VOID else f"<{name}{pairs}>{inside}</{name}>")


def table(
    header: Sequence[object], rows: Iterable[Sequence[object]], caption: Sequence[object] = (), kind: str = ""
) -> Html:
    head = tag("tr", *(tag("th", words, scope="col") for words in header))
    body = (
        tag("tr", tag("th", first, scope="row"), *(tag("td", value) for value in rest))
        for first, *rest in rows
    )
    parts = [*([tag("caption", *caption)] if caption else []), tag("thead", head), tag("tbody", *body)]
    return tag("div", tag("table", *parts, class_=kind), class_="scroll")


def bullets(lines: Iterable[object], kind: str = "") -> Html:
    items = [tag("li", line) for line in lines]
    return tag("ul", *items, class_=kind) if items else Html()


def two_lines(first: str, second: str) -> Html:
    return tag("div", first, tag("div", second, class_="soft"))


def badge(source: str) -> Html:
    return tag("span", source, class_=f"badge {source}")
