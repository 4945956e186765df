"""Prints the command's messages, each on one line, whatever a file's name or an error holds."""

import sys
from typing import Any, TextIO

from l0torch.workflows.names import printable

USER_ERRORS = (ValueError, TypeError, OSError, MemoryError)


def say(text: str, stream: TextIO | None = None) -> None:
    """Print one line, escaping the characters that the stream cannot show."""
    stream = sys.stdout if stream is None else stream
    line, encoding = printable(text), stream.encoding or "utf-8"
    # One write, so that lines from several processes do not run into each other.
    stream.write(line.encode(encoding, "backslashreplace").decode(encoding) + "\n")
    stream.flush()


def complain(problem: object, level: str = "error") -> None:
    """Print an error or a warning to the standard error."""
    say(f"l0torch: {level}: {problem}", sys.stderr)


def explain(error: BaseException) -> str:
    """Return an exception as one line, which names its class only if it is an unexpected one."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename}" if error.filename else error.strerror
    text = " ".join(str(error).split())
    is_plain = text and isinstance(error, (*USER_ERRORS, RuntimeError))
    return text if is_plain else f"{type(error).__name__}: {text}".removesuffix(": ")


def summary(record: dict[str, Any]) -> str:
    """Return the one-line summary of a file's ``--json`` record."""
    if record["status"] == "skipped":
        return f"{record['input']}: skipped, since {record['output']} exists"
    source = {True: "estimated", False: "given"}
    parts = [f"noise {record['noise']:.3g} ({source[record['noise_estimated']]})"]
    if "blur" in record:
        parts.append(f"blur {record['blur']} ({source[record['blur_estimated']]})")
    extras = {
        "missing": "{:.1%} filled in",
        "sampled": "{:.1%} of k-space",
        "white": "white at {:.4g}",
        "psnr": "PSNR {:.2f} dB",
        "ssim": "SSIM {:.4f}",
    }
    parts += [
        form.format(record[name]) for name, form in extras.items() if record.get(name) is not None
    ]
    parts += [f"{record['pages']} pages"] * (record["pages"] > 1)
    parts += ["in 3-D"] * ("volumes" in record)
    return f"{record['input']} -> {record['output']}: {', '.join(parts)}, {record['seconds']:.2f} s"
