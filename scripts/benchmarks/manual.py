"""Find the measured tables in a page of the manual, and replace them.

A measured table has a caption below it, such as::

    <sub>`scripts.benchmarks.speed --only solves`, on 2 idle cores of AMD EPYC</sub>

"Idle" marks a timing, which runs with nothing beside it. A command that prints several tables is
named under each of them, in the order that it prints them.
"""

import re
from collections import Counter
from typing import NamedTuple

TABLE = r"(?:^\|.*\|\n)+"
CAPTIONED = re.compile(
    TABLE + r"(?P<caption>\n<sub>`(?P<command>scripts\.[^`]+)`, "
    r"on (?P<cores>\d+) (?P<idle>idle )?cores? of ).*</sub>",
    re.MULTILINE,
)


class Benchmark(NamedTuple):
    """Holds a captioned command, how it must be run, and the number of tables that it prints."""

    command: str
    cores: int
    is_timed: bool
    tables: int


class Measured(NamedTuple):
    """Holds the Markdown tables that a command printed, and the hardware that it ran on."""

    tables: list[str]
    machine: str


def tables_in(text: str) -> list[str]:
    return re.findall(TABLE, text, re.MULTILINE)


def benchmarks_in(page: str) -> list[Benchmark]:
    """Return each command of a page once, in order."""
    found = CAPTIONED.finditer(page)
    counts = Counter((m["command"], int(m["cores"]), bool(m["idle"])) for m in found)
    return [Benchmark(*caption, count) for caption, count in counts.items()]


def with_results(page: str, results: dict[str, Measured]) -> str:
    """Return the page with new tables and hardware for the commands that have results."""
    waiting = {command: iter(each.tables) for command, each in results.items()}

    def replaced(match: re.Match[str]) -> str:
        if (command := match["command"]) not in results:
            return match[0]
        return f"{next(waiting[command])}{match['caption']}{results[command].machine}</sub>"

    return CAPTIONED.sub(replaced, page)
