"""Measure this install and another one in the same run, in interleaved rounds."""

import argparse
import statistics
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
RELEASES = ("3aeca13", "76fd7f3")


def add_against(parser: argparse.ArgumentParser, default: str | None = None) -> None:
    parser.add_argument(
        "--against",
        type=_python,
        default=default,
        metavar="INSTALL",
        help=f"also measure a release ({' or '.join(RELEASES)}), or the install that this Python has",
    )


def pythons(against: str | None) -> list[str]:
    """Ours comes first. Both may be the same, which shows the benchmark's own noise."""
    return [sys.executable, *([against] if against else [])]


def interleaved(installs: int, rounds: int) -> Iterator[range]:
    """Each round's order of installs. It alternates, so that drift favours neither."""
    for number in range(rounds):
        yield range(installs)[:: -1 if number % 2 else 1]


def ratio(above: Sequence[float], below: Sequence[float], form: str = ".2f") -> str:
    """Round by round, since the machine's speed drifts: the median, then the range."""
    if min(below) <= 0:
        return ""
    ratios = [a / b for a, b in zip(above, below, strict=True)]
    spread = f" ({min(ratios):{form}} to {max(ratios):{form}})" if len(ratios) > 1 else ""
    return f"{statistics.median(ratios):{form}}{spread}"


def _python(text: str) -> str:
    if text in RELEASES:
        target = f".venv-release/{text}/installed"
        if subprocess.run(
            ["make", "--silent", "-C", ROOT, target], stdout=sys.stderr, check=False
        ).returncode:
            raise argparse.ArgumentTypeError(f"`make {target}` failed, as it says above")
        text = str((ROOT / target).with_name("bin") / "python")
    # Not resolved: a virtual environment's Python is a link to one that does not see its packages.
    path = str(Path(text).absolute())
    try:
        subprocess.run([path, "-P", "-m", "ecomobifog", "--help"], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        raise argparse.ArgumentTypeError(
            f"{text} cannot run ecomobifog; give the bin/python of an environment that has it installed"
        ) from None
    return path
