"""Rerun the benchmarks, and write their tables into the manual.

Under each table of the manual, a caption names the command that makes it and the cores that it
takes. Each command's output is kept in OUT, so a run that is cut off goes on where it stopped.
"""

import json
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib.metadata import version
from pathlib import Path

from scripts.benchmarks.manual import Benchmark, Measured, benchmarks_in, tables_in, with_results
from scripts.common import parser

ROOT = Path(__file__).parents[2]
THREADS = "OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"


def machine() -> str:
    """Return the processor and the version of PyTorch, for a caption."""
    listing = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", listing.read_text() if listing.exists() else "")
    processor = named[1] if named else platform.processor() or platform.machine()
    return f"{processor}, PyTorch {version('torch')}"


def record_of(benchmark: Benchmark, out: Path) -> Path:
    """Return the file in which a command's finished tables are kept."""
    name = f"{benchmark.command} on {benchmark.cores}{' idle' * benchmark.is_timed}"
    return out / (re.sub(r"\W+", "-", name) + ".json")


def run(benchmark: Benchmark, data: Path, out: Path) -> bool:
    """Run one command and keep its tables, unless they are kept. Return True on success."""
    record = record_of(benchmark, out)
    print(benchmark.command + " (kept from an earlier run)" * record.exists(), flush=True)
    if record.exists():
        return True
    command = [sys.executable, "-m", *shlex.split(benchmark.command), "--data", data, "--out", out]
    variables = os.environ | dict.fromkeys(THREADS, str(benchmark.cores)) | {"PYTHONUTF8": "1"}
    printed, errors = record.with_suffix(".md"), record.with_suffix(".log")
    with printed.open("w") as stdout, errors.open("w") as stderr:
        status = subprocess.call(command, stdout=stdout, stderr=stderr, env=variables)
    tables = tables_in(printed.read_text(encoding="utf-8"))
    if status or len(tables) != benchmark.tables:
        outcome = f"exited with {status} after {len(tables)} of {benchmark.tables} tables"
        print(f"{benchmark.command} {outcome}; see {errors}", file=sys.stderr)
        return False
    part = record.with_suffix(".part")
    part.write_text(json.dumps(Measured(tables, machine())), encoding="utf-8")
    part.replace(record)
    return True


def write(page: Path, wanted: list[Benchmark], out: Path) -> None:
    """Put the tables that are ready, and the plots that came with them, into a page."""
    results = {
        each.command: Measured(*json.loads(record.read_text(encoding="utf-8")))
        for each in wanted
        if (record := record_of(each, out)).exists()
    }
    text = with_results(page.read_text(encoding="utf-8"), results)
    page.write_text(text, encoding="utf-8")
    for picture in re.findall(r"\]\(([\w-]+\.png)\)", text):
        if results and (out / picture).exists():
            shutil.copy(out / picture, page.with_name(picture))


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--only", default="", help="a regular expression for the commands")
    options.add_argument(
        "--again",
        action="store_true",
        help="discard their earlier tables; to tune the peers again too, delete OUT/settings.json",
    )
    options.add_argument("--jobs", type=int, default=1, help="untimed commands to run at once")
    options.add_argument("--docs", type=Path, default=ROOT / "docs", help="the pages to update")
    arguments = options.parse_args()
    if arguments.data is None:
        options.error("most figures are on published data: give --data")
    if arguments.jobs < 1:
        options.error("--jobs must be at least 1")
    out = arguments.out
    out.mkdir(parents=True, exist_ok=True)
    by_page = {
        page: [
            each
            for each in benchmarks_in(page.read_text(encoding="utf-8"))
            if re.search(arguments.only, each.command)
        ]
        for page in sorted(arguments.docs.glob("*.md"))
    }
    wanted = [each for some in by_page.values() for each in some]
    if arguments.again:
        for each in wanted:
            record_of(each, out).unlink(missing_ok=True)
    one = partial(run, data=arguments.data, out=out)
    with ThreadPoolExecutor(arguments.jobs) as pool:
        succeeded = list(pool.map(one, [each for each in wanted if not each.is_timed]))
    succeeded += [one(each) for each in wanted if each.is_timed]
    for page, some in by_page.items():
        write(page, some, out)
    sys.exit(not all(succeeded))


if __name__ == "__main__":
    main()
