"""Deblurs, denoises, inpaints or enlarges the pages of a file, one by one or as volumes."""

import math
from contextlib import closing
from dataclasses import replace
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np
from PIL.Image import Resampling

from l0torch.files.codecs.png import is_linear
from l0torch.files.formats import HOLD_FLOATS, check_holds, format_for, read_pages
from l0torch.files.page import Page, Pixels, marked, rounded, white_of
from l0torch.files.stacks import Volume, volumes_of
from l0torch.operators.base import LinearOperator
from l0torch.operators.blur import Blur
from l0torch.operators.blur3d import Blur3D
from l0torch.operators.downsample import Downsample
from l0torch.operators.identity import Identity
from l0torch.operators.kernels import stacked
from l0torch.operators.mask import Mask
from l0torch.progress import with_progress
from l0torch.size_limits import limits
from l0torch.workflows import mosaics, transparency
from l0torch.workflows.enlarging import Grid, for_whole_factor
from l0torch.workflows.kernels import Kernels, Operators, of_one_size
from l0torch.workflows.levels import blended, narrowed, with_flux_kept, with_pixels
from l0torch.workflows.masks import mask_for
from l0torch.workflows.output import Output
from l0torch.workflows.solving import Solving
from l0torch.workflows.spelling import about
from l0torch.workflows.stated_optics import report

_LEAST_PLANES = 4


class PictureTask:
    """Splits a file into pages, channels or volumes, and solves each with its own operator."""

    def __init__(self, solving: Solving) -> None:
        self.solving, self.options = solving, solving.options
        options, task = self.options, self.options.task
        self.factor = (options.factor or 2) if task == "upscale" else 1
        self.whole_factor = math.ceil(self.factor)
        self.is_centred = options.align != "corner"
        self.kernels = Kernels(options)
        self.mask: Mask | None = None
        self.mask_notes: list[str] = []
        if task == "inpaint":
            self.mask, self.mask_notes = mask_for(options)
        if task == "deblur" and not self.kernels.sources and options.boundary == "periodic":
            raise ValueError("--boundary periodic needs a --kernel.")
        if task == "deblur" and self.kernels.sources and options.blur != "auto":
            raise ValueError("--blur says what to look for when there is no --kernel; give one.")
        if self.kernels.sources and options.pick is not None:
            raise ValueError("--pick takes a kernel that is found, in place of --kernel; give one.")

    def restore(self, source: Path, target: Path) -> Output:
        """Restore the pages of a file, in a type that ``target`` can hold."""
        options = self.options
        if self.solving.will_save and self.factor != self.whole_factor:
            raise ValueError("--save-degradation needs a whole --factor, as a Downsample does.")
        with about("source"):
            pages = [self._with_options(page) for page in read_pages(source)]
        with about("factor"):
            count = sum(page.pixels.size // page.channels for page in pages)
            limits.check_pixels(count * self.whole_factor**2)
        with about("target"):
            check_holds(target, pages)
        holds_floats = format_for(target) in HOLD_FLOATS
        if options.float and not holds_floats:
            raise ValueError(f"{target.name} cannot hold --float; write a .tif instead.")
        has_mosaics, is_fits = any(page.bayer for page in pages), format_for(target) == "FITS"
        if has_mosaics:
            mosaics.check_task(self.solving, is_fits)
        volumes = [] if has_mosaics else self._volumes(pages)
        output = Output(notes=[mosaics.NOTE] * (has_mosaics and self.factor == 1))
        may_widen = holds_floats and bool(volumes or pages[0].fits)
        as_floats = options.float or may_widen
        report(pages, [self.kernels.choice_for(page) for page in pages], output)
        if volumes:
            output.pages = self._by_volume(pages, volumes, as_floats, output)
        else:
            self._by_page([mosaics.in_colour(p, options.task) for p in pages], as_floats, output)
            output.pages = list(map(mosaics.as_stored, output.pages, pages))
        counts_flux = any(page.fits and page.fits.counts_flux for page in pages)
        if counts_flux and self.factor > 1 and is_fits:
            output.pages = [with_flux_kept(page) for page in output.pages]
            output.notes.append(f"The values were divided by {self.factor**2:g}, to keep the flux.")
        elif may_widen and not options.float:
            output.pages = narrowed(output.pages, pages, output.notes)
        output.units = [1 / white_of(page.pixels.dtype) for page in pages]
        output.notes += self.kernels.taken_notes() + self.mask_notes
        if options.amount != 1:
            percentage = f"{100 * options.amount:.3g}%"
            output.notes.append(f"As asked, {percentage} of the result was blended with the input.")
        return output

    def _with_options(self, page: Page) -> Page:
        page = page.as_dtype(np.uint8) if page.pixels.dtype == np.bool_ else page
        if (voxel := self.options.voxel) is None:
            return page
        return replace(page, spacing=(None, voxel[0], voxel[2]) if page.is_section else voxel)

    def _volumes(self, pages: list[Page]) -> list[Volume]:
        """Return the file's volumes, or none if its pages are to be restored one by one."""
        options = self.options
        if options.task == "denoise":
            first = next((page for page in pages if not page.is_section), pages[0])
            depth = len(pages) if first.place is None else first.place.size_of("Z")
            is_deep = first.spacing[0] is not None and depth >= _LEAST_PLANES
            is_told = bool(options.axes or options.voxel)
            if not (is_deep or is_told if options.volume is None else options.volume):
                return []
        elif self.factor > 1 or not any(map(self._is_in_depth, pages)):
            return []
        volumes = volumes_of(pages, options.axes)
        return volumes if any(len(volume.pages) > 1 for volume in volumes) else []

    def _is_in_depth(self, page: Page) -> bool:
        """Return False for a page that is restored alone even beside volumes."""
        if (choice := self.kernels.choice_for(page)) is not None:
            return choice.in_depth
        return not page.is_section and (self.options.task == "denoise" or self.kernels.has_depth)

    def _by_volume(
        self, pages: list[Page], volumes: list[Volume], as_floats: bool, output: Output
    ) -> list[Page]:
        """Restore each channel of each volume alone, since the channels show different dyes."""
        self.solving.choose_backend(math.inf)  # conv3d is too slow even for a small stack.
        shapes: list[tuple[int, ...]] = []
        operators: list[Operators] = []
        parts: list[tuple[str, list[int]]] = []
        for number, volume in enumerate(volumes):
            first = pages[volume.pages[0]]
            if self._is_in_depth(first):
                parts.append((f"Volume {number}", volume.pages))
                operators.append([self._in_depth(volume, first, n) for n in range(first.channels)])
                shapes += [(len(volume.pages), *first.pixels.shape[:2])] * first.channels
                output.facts["volumes"] = output.facts.get("volumes", 0) + 1
                continue
            for n in volume.pages:
                parts.append((f"Volume {number}", [n]))
                operators.append([self._in_plane(pages[n], each) for each in _groups(first)])
                shapes += [(*first.pixels.shape[:2], len(each)) for each in _groups(first)]
        operators = self._expected(shapes, operators)
        restored, starts = pages.copy(), accumulate(map(len, operators), initial=0)
        for (part, numbers), own, start in zip(parts, operators, starts, strict=False):
            stack = [pages[n] for n in numbers]
            if self._is_in_depth(stack[0]):
                solved = self._volume(stack, own, part, start, as_floats)
            else:
                solved = self._page(stack[0], own, part, start, as_floats)
            output.extend(solved)
            for n, page in zip(numbers, solved.pages, strict=True):
                restored[n] = page
        return restored

    def _volume(
        self, pages: list[Page], operators: Operators, part: str, start: int, as_floats: bool
    ) -> Output:
        """Restore a volume whose first sample is the file's part number ``start``."""
        output, samples = Output(), []
        for sample, operator in enumerate(operators):
            data = np.stack([np.atleast_3d(page.pixels)[..., sample] for page in pages])
            own = replace(pages[0], pixels=data)
            samples.append(self._solved(part, start + sample, own, operator, as_floats, output))
        planes = np.stack(samples, -1) if samples[1:] else samples[0]
        return replace(output, pages=list(map(with_pixels, pages, planes)))

    def _in_depth(self, volume: Volume, page: Page, sample: int) -> LinearOperator:
        voxel: Any = None if None in page.spacing else page.spacing
        if self.options.task == "denoise":
            return Identity(volume=True, voxel=voxel or getattr(self.options.volume, "voxel", None))
        channel, count = volume.channel * page.channels + sample, volume.channels * page.channels
        kernel = self.kernels.kernel(channel, count, page.spacing, True, page)
        return Blur3D(kernel, self.kernels.boundary, voxel=voxel or self.kernels.voxel, check=False)

    def _expected(
        self, shapes: list[tuple[int, ...]], operators: list[Operators]
    ) -> list[Operators]:
        """Check the parts against a degradation, and return the operators to solve them with."""
        if self.solving.will_save and not self.kernels.sources:
            operators = of_one_size(operators)
        self.solving.expect(shapes, [each for own in operators for each in own])
        return operators

    def _by_page(self, pages: list[Page], as_floats: bool, output: Output) -> None:
        self.solving.choose_backend(sum(page.pixels.size for page in pages) * self.whole_factor**2)
        operators = [[self._in_plane(page, each) for each in _groups(page)] for page in pages]
        shapes = [(*page.pixels.shape[:2], len(each)) for page in pages for each in _groups(page)]
        operators = self._expected(shapes, operators)
        numbers, starts = range(len(pages)), [0, *accumulate(map(len, operators))]
        label = "pages" if self.solving.progress and len(pages) > 1 else None
        calls = self.solving.in_parallel(
            lambda n: self._page(pages[n], operators[n], f"Page {n}", starts[n], as_floats), numbers
        )
        with closing(calls):
            for _, call in zip(with_progress(numbers, label), calls, strict=True):
                output.extend(call())

    def _page(
        self,
        page: Page,
        operators: Operators,
        part: str,
        start: int,
        as_floats: bool,
    ) -> Output:
        """Restore a page whose first group of channels is the file's part number ``start``."""
        shown, parts, output = np.atleast_3d(transparency.with_colour_under(page)), [], Output()
        for index, (channels, operator) in enumerate(
            zip(_groups(page), operators, strict=True), start
        ):
            own = replace(page, pixels=shown[..., channels.start : channels.stop])
            parts.append(self._solved(part, index, own, operator, as_floats, output))
        pixels = np.dstack(parts) if parts[1:] else parts[0]
        if isinstance(operator, Downsample):
            alpha = transparency.enlarged_alpha(page, operator, self.solving)
            if alpha is not None:
                alpha = self._grid(page).resampled(alpha, self.whole_factor, Resampling.LANCZOS)
            shift = (self.factor - 1) / 2 * self.is_centred
            own_axes = pixels if page.pixels.ndim == 3 else pixels[..., 0]
            page = page.enlarged(own_axes, alpha, self.factor, shift)
        elif self.mask is not None and page.alpha is not None:
            known = self.mask.mask.reshape(-1, *self.mask.mask.shape[-2:]).amin(0) > 0
            page = transparency.with_holes_showing(page, known.cpu().numpy())
        return replace(output, pages=[with_pixels(page, transparency.put_under(pixels, page))])

    def _solved(
        self,
        part: str,
        index: int,
        page: Page,
        operator: LinearOperator | None,
        as_floats: bool,
        output: Output,
    ) -> Pixels:
        """Restore the page's pixels in one solve, which is added to ``output``.

        The no-data value reaches the solver as NaN, and is put back afterwards.
        """
        data, dtype, stated = page.with_nan().pixels, page.pixels.dtype, _stated(page)
        is_widened = data.dtype != dtype
        solve, image = self.solving.solve(
            part, index, data, operator, as_floats or is_widened, white=white_of(dtype), **stated
        )
        if self.factor != self.whole_factor:
            image = self._grid(page).resampled(image, self.whole_factor, Resampling.LANCZOS)
        if self.options.amount != 1:
            plain = data
            if self.factor > 1:
                plain = self._grid(page).resampled(data, 1, Resampling.BICUBIC)
            if isinstance(operator, Mask):
                plain = np.where(_known_by(operator, data), data, image)
            image = blended(plain, image, self.options.amount)
        output.add(solve.with_image(image, white_of(dtype)), data)
        if page.no_data is None:
            return image
        missing = np.isnan(image)
        if is_widened and not as_floats:
            image = rounded(np.nan_to_num(image), dtype)
        return marked(image, missing, page.no_data)

    def _grid(self, page: Page) -> Grid:
        # A given kernel is centred on a block's first pixel, whatever the alignment.
        return Grid.of(page, self.factor, self.is_centred and not self.kernels.sources)

    def _in_plane(self, page: Page, channels: range) -> LinearOperator | None:
        """Return the operator for some channels of a page, or None to estimate the blur."""
        if page.bayer is not None:
            whole = replace(page, pixels=page.pixels[..., 0], bayer=None)
            return mosaics.on_planes(self._in_plane(whole, range(1)), page.bayer, channels)
        options, kernels, kernel = self.options, self.kernels, None
        if options.task in ("denoise", "inpaint"):
            return self.mask or Identity()
        if kernels.has_kernel_for(page):
            own, count = (page.place.along("C"), page.place.size_of("C")) if page.place else (0, 1)
            fine = tuple(side and side / self.factor for side in page.spacing)
            each = [
                kernels.kernel(own * page.channels + n, count * page.channels, fine, False, page)
                for n in channels[: len(kernels.choices) or 1]
            ]
            each = [for_whole_factor(one, self.factor) for one in each]
            kernel = stacked(each) if each[1:] else each[0]
        if options.task == "upscale":
            return Downsample(self.whole_factor, kernel, kernels.boundary, centred=self.is_centred)
        return None if kernel is None else Blur(kernel, kernels.boundary, check=False)


def _groups(page: Page) -> list[range]:
    """Return the groups of channels that are restored together."""
    if page.bayer is not None:
        return mosaics.GROUPS
    alone = range(3 * page.has_colours, page.channels)
    return [range(3)] * page.has_colours + [range(n, n + 1) for n in alone]


def _stated(page: Page) -> dict[str, Any]:
    """Return the solver settings that a file implies: NaN as missing data, and linear light."""
    if page.fits is not None:
        return {"nan": "keep", "gamma": 1}
    stated: dict[str, Any] = {} if page.no_data is None else {"nan": "keep"}
    return stated | ({"gamma": 1} if is_linear(page) else {})


def _known_by(mask: Mask, data: Pixels) -> Pixels:
    """Return True where a mask keeps the data, which has its channels last."""
    kept = mask.mask.cpu().numpy() > 0
    known: Pixels = np.moveaxis(kept.reshape(-1, *data.shape[:2]), 0, -1)
    return known
