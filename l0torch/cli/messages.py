"""What the command prints. A message is one line, whatever a file's name or an error holds."""

import sys
from typing import TextIO

USER_ERRORS = (ValueError, TypeError, OSError, MemoryError)


def say(text: str, stream: TextIO | None = None) -> None:
    stream = sys.stdout if stream is None else stream
    line = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
    encoding = stream.encoding or "utf-8"
    # One write, so that lines from several processes do not run into each other.
    stream.write(line.encode(encoding, "backslashreplace").decode(encoding) + "\n")
    stream.flush()


def complain(problem: object, level: str = "error") -> None:
    say(f"l0torch: {level}: {problem}", sys.stderr)


def explain(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename}" if error.filename else error.strerror
    text = " ".join(str(error).split())
    is_plain = text and isinstance(error, (*USER_ERRORS, RuntimeError))
    return text if is_plain else f"{type(error).__name__}: {text}".removesuffix(": ")
