"""Whatever a page names exists, and so does any page that the code names."""

import os
import re
import runpy
from functools import cache
from pathlib import Path

import pytest
from waiting import ROOT

from ecomobifog.cli import COMMANDS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
GENERATOR = runpy.run_path(str(ROOT / "docs/commands.py"))
FENCED = re.compile(r"(?ms)^```(\w*)[^\n]*\n(.*?)^```")
FLAG = re.compile(r"(?<![\w-])--[a-z][a-z-]*")
# Files that a page tells its reader to write.
READERS_FILES = {"pitch.py", "trap.py", "mine.py"}
# Earlier releases wrote these, and name the pages that they had.
STORED = "tests/compatibility/stored"

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


@cache
def project_files():
    found = []
    for folder, folders, names in os.walk(ROOT):
        folders[:] = [name for name in folders if name == ".ci" or not name.startswith((".", "__"))]
        if Path(folder) == ROOT:
            folders[:] = [name for name in folders if not re.match(r"runs|demo-out|build|dist|.*egg", name)]
        found += [Path(folder, name).relative_to(ROOT).as_posix() for name in names]
    return found


@cache
def flags_of(command):
    return {"--help", "--json", *GENERATOR["parser_of"](command)._option_string_actions}


def prose(page):
    return FENCED.sub("", page.read_text(encoding="utf-8"))


def code(page):
    """Each span of code in the text, and each line of a block of commands."""
    spans = [" ".join(span.split()) for span in re.findall(r"`([^`]+)`", prose(page))]
    blocks = FENCED.findall(page.read_text(encoding="utf-8"))
    commands = "".join(block for language, block in blocks if language in ("sh", "console", "text"))
    return spans + commands.replace("\\\n", " ").splitlines()


def anchors(page):
    """As GitHub makes them from headings."""
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def leads_somewhere(link, start):
    path, _, anchor = link.partition("#")
    target = start.parent / path if path else start
    return target.exists() and (not anchor or anchor in anchors(target))


def links(page):
    return [link for link in re.findall(r"\]\(([^)\s]+)\)", prose(page)) if "://" not in link]


def missing_paths(text):
    """A path from one of the project's folders, or the end of the path of a Python file."""
    files = project_files()
    # A trial writes to results/ too.
    folders = {file.partition("/")[0] for file in files if "/" in file} - {"results"}
    for path in re.findall(r"(?<![^\s(=])[a-z_.][a-z0-9_./-]*(?![^\s:,)])", text):
        if path.endswith(".py"):
            if path not in READERS_FILES and not any(f"/{file}".endswith(f"/{path}") for file in files):
                yield path
        elif "/" in path and path.partition("/")[0] in folders and not (ROOT / path).exists():
            yield path


def unknown_words(text):
    """The commands, flags and make targets in a piece of code that do not exist. Other programs' pass."""
    text = text.partition(" #")[0]
    if found := re.search(r"(?:^|[ /])ecomobifog(?:-mobile|-phone)? ([a-z]+)(.*)", text):
        command, rest = found.groups()
        return set(FLAG.findall(rest)) - flags_of(command) if command in COMMANDS else {command}
    if found := re.search(r"benchmarks/\w+\.py(.*)", text):
        return set(FLAG.findall(found[1])) - benchmarks_flags()
    if found := re.match(r"make ([a-z-]+)", text):
        return {found[1]} - set(re.findall(r"(?m)^([a-z-]+):", (ROOT / "Makefile").read_text()))
    if (command := text.partition(" ")[0]) in COMMANDS:
        return set(FLAG.findall(text)) - flags_of(command)
    if re.match(r"(FLAGS=)?--", text):
        return set(FLAG.findall(text)).difference(benchmarks_flags(), *map(flags_of, COMMANDS))
    return set()


@cache
def benchmarks_flags():
    source = "".join(file.read_text(encoding="utf-8") for file in (ROOT / "benchmarks").glob("*.py"))
    return set(re.findall(r'"(--[a-z-]+)"', source))


@each_page
def test_every_link_leads_to_a_file_and_a_heading(page):
    assert [link for link in links(page) if not leads_somewhere(link, page)] == []


@each_page
def test_every_path_exists(page):
    assert [path for text in code(page) for path in missing_paths(text)] == []


@each_page
def test_every_command_and_flag_exists(page):
    assert [(text, unknown) for text in code(page) if (unknown := unknown_words(text))] == []


def test_the_checks_find_what_is_wrong():
    wrong = ["ecomobifog walk", "ecomobifog run --pdf", "report --local", "--no-such", "make nothing"]
    assert all(map(unknown_words, [*wrong, "python benchmarks/regret.py --no-such"]))
    assert list(missing_paths("python gone.py agent/gone/ agent/mobile/")) == ["gone.py", "agent/gone/"]
    assert not leads_somewhere("energy.md#gone", ROOT / "docs/README.md")


def test_the_index_links_to_every_page():
    index = ROOT / "docs/README.md"
    assert set(PAGES) - {index.parent / link for link in links(index)} == {index, ROOT / "README.md"}


def test_every_page_that_the_code_names_exists():
    named = {
        (file, link)
        for file in project_files()
        if not file.startswith(STORED)
        for link in re.findall(r"docs/[\w/-]+\.\w+(?:#[\w-]+)?", (ROOT / file).read_text(errors="replace"))
    }
    assert named
    assert [(file, link) for file, link in named if not leads_somewhere(link, ROOT / "README.md")] == []


def test_the_page_of_commands_is_up_to_date():
    written = GENERATOR["PAGE"].read_text(encoding="utf-8")
    assert written == GENERATOR["page"](), "run: python docs/commands.py"
