"""Decides which input goes to which output, before any work is done."""

from argparse import Namespace
from collections import Counter
from collections.abc import Collection
from pathlib import Path

from l0torch.files.folders import images_under
from l0torch.files.formats import BY_SUFFIX, SUFFIXES, format_for, suffix_of
from l0torch.reporting import warn
from l0torch.workflows.jobs import EXTRAS, Job, flag_of, names_file, refuse_clashes
from l0torch.workflows.naming import SCAN_SUFFIXES, ending_for, is_result, with_ending, writable
from l0torch.workflows.options import Options
from l0torch.workflows.scans import is_one_scan

CANNOT_RESUME = (
    "--skip-existing cannot tell whether a file that is its own output has been restored; "
    "write to another folder, or give another --format."
)


def plan_jobs(arguments: Namespace, options: Options) -> list[Job]:
    """Return one job for each input file, or refuse the whole run."""
    inputs, output = arguments.inputs, arguments.output
    extras = {key: path for key in EXTRAS if (path := getattr(arguments, key, None)) is not None}
    is_ct = options.task == "ct"
    scans = [path for path in inputs if is_ct and path.is_dir() and is_one_scan(path, options)]
    is_one = len(inputs) == 1 and (inputs == scans or not inputs[0].is_dir())
    if output is None:
        names = _beside_inputs(arguments, ending_for(options), list(extras.values()))
    elif is_one and output.suffix and not output.is_dir():
        if arguments.format is not None:
            raise ValueError("--format is for a folder of outputs; here the suffix of -o decides.")
        names = [(inputs[0], output, Path(output.name))]
    else:
        if output.is_file() or (suffix_of(output) in BY_SUFFIX and not output.is_dir()):
            hint = " If a folder's files are the views of one scan, add --views pages." * is_ct
            raise ValueError(
                f"Several inputs need a folder for -o, and {output} names a file.{hint}"
            )
        suffixes, written = SCAN_SUFFIXES.get(options.task, BY_SUFFIX), [output, *extras.values()]
        found = [(path, Path(f"{path.resolve().name}.tif")) for path in scans]
        others = [path for path in inputs if path not in scans]
        found += [pair for path in others for pair in _sources(path, suffixes, written)]
        found = [(source, writable(name, arguments.format)) for source, name in found]
        if arguments.skip_existing:
            found = _without_earlier_outputs(found, output)
        names = [(source, output / name, name) for source, name in _disambiguated(found)]
    for key, path in extras.items():
        if len(names) > 1 and names_file(path):
            raise ValueError(
                f"Several inputs need a folder for {flag_of(key)}, and {path} names a file."
            )
    jobs = [Job.of(*paths, arguments.reference, extras) for paths in names]
    if arguments.format is not None or len(jobs) == 1:
        format_for(jobs[0].target)
    refuse_clashes(jobs, options.files_read(), may_replace=output is not None)
    if arguments.skip_existing and all(job.is_in_place for job in jobs):
        raise ValueError(CANNOT_RESUME)
    return jobs


def _beside_inputs(
    arguments: Namespace, ending: str, written: list[Path]
) -> list[tuple[Path, Path, Path]]:
    """List each input, its output beside it, and that output's name within the input folder."""
    found: list[tuple[Path, Path]] = []
    folders, results = dict[Path, Path](), list[Path]()
    for path in arguments.inputs:
        for source, _ in _sources(path, BY_SUFFIX, written):
            if source != path and is_result(source):
                results.append(source)
            else:
                found.append((source, writable(source, arguments.format)))
                folders[source] = path.parent if source == path else path
    found = [(source, with_ending(target, ending)) for source, target in _disambiguated(found)]
    if not arguments.overwrite:  # A shell's wildcard also matches the results of an earlier run.
        found = _without_earlier_outputs(found, Path())
    targets = {target for _, target in found}
    for path in results:
        if path not in targets:
            warn(f"Passed over {path}: it is named as a result; give it as an input to restore it.")
    if not found:
        raise ValueError("There are only earlier results here; add -o to restore them again.")
    return [(source, target, target.relative_to(folders[source])) for source, target in found]


def _sources(path: Path, suffixes: Collection[str], written: list[Path]) -> list[tuple[Path, Path]]:
    """List files and their names relative to ``path``, without the outputs of an earlier run."""
    if not path.is_dir():
        return [(path, Path(path.name))]
    inner = [w.resolve() for w in written if path.resolve() in w.resolve().parents]
    return [(file, file.relative_to(path)) for file in images_under(path, suffixes, inner)]


def _without_earlier_outputs(
    found: list[tuple[Path, Path]], output: Path
) -> list[tuple[Path, Path]]:
    """Drop each input that is another's output, as happens when both folders are the same."""
    pairs = [(source.resolve(), (output / name).resolve()) for source, name in found]
    made = {target for source, target in pairs if source != target}
    return [each for each, (source, _) in zip(found, pairs, strict=True) if source not in made]


def _disambiguated(found: list[tuple[Path, Path]]) -> list[tuple[Path, Path]]:
    """Keep the input's suffix in an output name that would clash, as a.gif.png beside a.png."""
    counts = Counter(str(name).casefold() for _, name in found)

    def own(source: Path, name: Path) -> Path:
        is_only_read = suffix_of(source) in BY_SUFFIX.keys() - SUFFIXES.keys()
        is_taken = is_only_read and counts[str(name).casefold()] > 1
        return name.with_name(source.name + suffix_of(name)) if is_taken else name

    return [(source, own(source, name)) for source, name in found]
