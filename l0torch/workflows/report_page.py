"""Writes the report as one web page, which needs no other file and no network."""

import base64
import io
from dataclasses import dataclass
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor

from l0torch.plots import brightest, first_image, range_of
from l0torch.workflows.names import printable
from l0torch.workflows.output import Output, Solve
from l0torch.workflows.previews import Preview, detailed_window

_LONGEST_SIDE, _DETAIL = 1400, 900
_MOST_LOSSLESS_PIXELS, _QUALITY = 384**2, 95


@dataclass(frozen=True)
class _Picture:
    uri: str
    width: int
    height: int


@dataclass(frozen=True)
class _Display:
    """Turns images ``(C, H, W)`` into a page's pictures, all with the same black and white."""

    low: float
    high: float
    profile: bytes | None = None

    def __call__(self, image: Tensor, size: tuple[int, int] | None = None) -> _Picture:
        """Encode the image, resized to the width and height ``size`` if that is given."""
        scale = 255 / (self.high - self.low or 1)
        levels = (image.float() - self.low).mul_(scale).nan_to_num_(0).clamp_(0, 255).round_()
        picture = Image.fromarray(levels.byte().movedim(0, -1).squeeze(-1).numpy())
        picture = picture.resize(size or picture.size, Image.Resampling.BICUBIC)
        kind = "png" if picture.width * picture.height <= _MOST_LOSSLESS_PIXELS else "jpeg"
        buffer = io.BytesIO()
        picture.save(buffer, kind, quality=_QUALITY, subsampling=0, icc_profile=self.profile)
        content = base64.b64encode(buffer.getvalue()).decode()
        return _Picture(f"data:image/{kind};base64,{content}", *picture.size)


def page_of(output: Output, title: str, record: dict[str, Any]) -> bytes:
    """Return the page for the first solve of a file, whose statistics are ``record``."""
    solve, operator = output.solves[0], output.solves[0].result.operator
    data = output.data_as_solved()
    before, after = (first_image(each, operator.axes) for each in (data, solve.result.image))
    if operator.axes == 3:
        plane = brightest(after[0])[0]
        before, after = before[:, plane], after[:, plane]
    is_comparable = operator.keeps_units and not operator.complex_data
    before = before.abs().log1p() if before.is_complex() else before
    after = after.abs() if after.is_complex() else after
    show = _display(after, output, is_comparable)
    context = {"title": title, "notes": record["notes"], "facts": _facts(record, after)}
    context["shown"] = _shown(output)
    if is_comparable:
        context["comparisons"] = _comparisons(before, after, show)
    else:
        context["apart"] = _display(before, output, False)(before), show(after, _reduced(after))
    if solve.previews:
        context |= _candidates(solve, before, show)
    environment = jinja2.Environment(
        autoescape=True,
        finalize=_as_text,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    template = files(__package__).joinpath("report_page.html").read_text(encoding="utf-8")
    return environment.from_string(template).render(context).encode()


def _as_text(value: object) -> object:
    """Escape control characters and undecodable bytes, but leave a macro's markup alone."""
    return printable(value) if type(value) is str else value


def _display(image: Tensor, output: Output, may_be_photograph: bool) -> _Display:
    """Return the display range: black to white for a photograph, or else the image's own."""
    step, white, page = max(image.shape[1:]) // 512 + 1, output.solves[0].white, output.pages[0]
    low, high = range_of(image[:, ::step, ::step].float())
    is_eight_bit = output.first_data is not None and output.first_data.dtype == np.uint8
    fills_range = low > -0.1 * white and 0.5 * white < high < 1.2 * white
    if may_be_photograph and (is_eight_bit or fills_range):
        return _Display(0, white, page.profile if page.channels == len(image) else None)
    return _Display(low if low < high else min(low, 0), high)


def _reduced(image: Tensor) -> tuple[int, int]:
    height, width = image.shape[1:]
    scale = min(1, _LONGEST_SIDE / max(height, width))
    return max(1, round(width * scale)), max(1, round(height * scale))


def _comparisons(before: Tensor, after: Tensor, show: _Display) -> list[tuple[_Picture, _Picture]]:
    """Return the whole picture before and after, and a part at full size if it was reduced."""
    size = _reduced(after)
    pairs = [(show(before, size), show(after, size))]
    if max(after.shape[1:]) > _LONGEST_SIDE:
        if before.shape != after.shape:
            before = F.interpolate(before[None].float(), after.shape[1:], mode="bicubic")[0]
        part = slice(None), *detailed_window(after, _DETAIL)
        pairs.append((show(before[part]), show(after[part])))
    return pairs


def _candidates(solve: Solve, before: Tensor, show: _Display) -> dict[str, Any]:
    used = solve.result.operator.get_buffer("kernel").cpu()
    numbers = (n for n, each in enumerate(solve.previews, 1) if torch.equal(each.kernel, used))
    window = before[(slice(None), *solve.previews[0].window)]
    side = max(max(each.kernel.shape) for each in solve.previews)
    return {
        "used": next(numbers, None),
        "input": show(window),
        "is_cropped": window.shape != before.shape,
        "candidates": [
            (each.blur, _kernel(each, side), show(each.image)) for each in solve.previews
        ],
    }


def _kernel(preview: Preview, side: int) -> _Picture:
    """Draw a kernel in a square of this side. Its square root shows the faint parts of a path."""
    taps = first_image(preview.kernel, 2).relu().sqrt()
    widths = [w for n in taps.shape[:0:-1] for w in ((side - n) // 2, (side - n + 1) // 2)]
    return _Display(0, float(taps.max()))(F.pad(taps, widths))


def _shown(output: Output) -> str | None:
    """Return words for the part of the file that is shown, or None if that is all of it."""
    if output.solves[0].result.operator.axes == 3:
        return "the brightest plane of the first volume"
    if len(output.pages) > 1:
        return f"the first of {len(output.pages)} {output.solves[0].part.split()[0].lower()}s"
    return "the first of the parts that were restored apart" if output.solves[1:] else None


def _facts(record: dict[str, Any], image: Tensor) -> dict[str, str]:
    source = {True: "estimated", False: "given"}
    facts = {"Size": f"{image.shape[2]}×{image.shape[1]}", "Method": record["method"]}
    if "blur" in record:
        facts["Blur"] = f"{record['blur']} ({source[record['blur_estimated']]})"
    facts["Noise"] = f"{record['noise']:.3g} ({source[record['noise_estimated']]})"
    for name, form in (("psnr", "{:.2f} dB"), ("ssim", "{:.4f}")):
        if record.get(name) is not None:
            facts[name.upper()] = form.format(record[name])
    return facts
