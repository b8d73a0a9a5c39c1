"""Plain charts for a running fit, by Pillow. Matplotlib's axes cost a fifth of a short fit."""

import io
import math
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Literal

import numpy as np
from PIL import Image, ImageColor, ImageDraw, ImageFont

from torchnpsem.monitoring.figures import TRUTH

# In pixels: the row of the legend, and the margins left, top, right and bottom of a panel.
LEGEND, MARGINS = 26, (54, 22, 14, 36)
# Lines are drawn this many times larger and then reduced, which smooths their edges.
ZOOM = 2
Limits = tuple[float, float]


@dataclass(frozen=True)
class Marks:
    kind: Literal["dots", "line", "area"]
    label: str
    colour: str
    x: np.ndarray
    y: np.ndarray
    size: int = 3  # a dot's side, or a line's width before it is reduced


@dataclass(frozen=True)
class Panel:
    x_label: str
    y_label: str
    marks: list[Marks]


def sketch(rows: list[list[Panel]], size: tuple[int, int], caption: str) -> Image.Image:
    image = Image.new("RGB", size, "white")
    pen, left = ImageDraw.Draw(image), 10.0
    for label, colour in {marks.label: marks.colour for marks in rows[0][0].marks}.items():
        pen.rectangle((left, 9, left + 9, 18), colour)
        pen.text((left + 14, 14), label, TRUTH, _font(), "lm")
        left += 28 + pen.textlength(label, _font())
    pen.text((size[0] - 10, 14), caption, TRUTH, _font(), "rm")
    width, height = size[0] // len(rows[0]), (size[1] - LEGEND) // len(rows)
    for row, panels in enumerate(rows):
        for column, panel in enumerate(panels):
            corner = column * width + MARGINS[0], LEGEND + row * height + MARGINS[1]
            _draw(image, panel, corner, (width - sum(MARGINS[::2]), height - sum(MARGINS[1::2])))
    return image


def png_of(image: Image.Image) -> bytes:
    # TensorBoard checksums events in pure Python, so a small file matters most.
    buffer = io.BytesIO()
    image.quantize(16, Image.Quantize.FASTOCTREE).save(buffer, "png")
    return buffer.getvalue()


def _draw(image: Image.Image, panel: Panel, corner: tuple[int, int], size: tuple[int, int]) -> None:
    (left, top), (width, height) = corner, size
    xs, ys = (_limits([getattr(marks, axis) for marks in panel.marks]) for axis in "xy")
    image.paste(_plotted(panel.marks, xs, ys, width, height), corner)
    pen, bottom = ImageDraw.Draw(image), top + height
    pen.line([left, top, left, bottom, left + width, bottom], TRUTH)
    pen.text((left, top - 5), panel.y_label, TRUTH, _font(), "ls")
    pen.text((left + width / 2, bottom + 32), panel.x_label, TRUTH, _font(), "ms")
    for tick in _ticks(*xs):
        x = left + round(np.interp(tick, xs, (0, width)))
        pen.line([x, bottom, x, bottom + 3], TRUTH)
        pen.text((x, bottom + 6), f"{tick:g}", TRUTH, _font(), "mt")
    for tick in _ticks(*ys):
        y = top + round(np.interp(tick, ys, (height, 0)))
        pen.line([left - 3, y, left, y], TRUTH)
        pen.text((left - 6, y), f"{tick:g}", TRUTH, _font(), "rm")


def _plotted(marks: list[Marks], xs: Limits, ys: Limits, width: int, height: int) -> Image.Image:
    def places(part: Marks) -> np.ndarray:
        found = np.c_[np.interp(part.x, xs, (0, width)), np.interp(part.y, ys, (height, 0))]
        return found[np.isfinite(part.x + part.y)]

    large = Image.new("RGB", (ZOOM * width, ZOOM * height), "white")
    for part in marks:
        if part.kind == "line":
            ImageDraw.Draw(large).line(
                (ZOOM * places(part)).ravel().tolist(), part.colour, part.size
            )
        elif part.kind == "area":
            ImageDraw.Draw(large).polygon((ZOOM * places(part)).ravel().tolist(), part.colour)
    pixels = np.array(large.reduce(ZOOM))
    for part in marks:
        if part.kind == "dots":
            square = np.indices((part.size, part.size)).reshape(2, -1).T - part.size // 2
            x, y = (places(part).astype(int)[:, None] + square).clip(0, (width - 1, height - 1)).T
            pixels[y, x] = ImageColor.getrgb(part.colour)
    return Image.fromarray(pixels)


def _limits(parts: list[np.ndarray]) -> Limits:
    values = np.concatenate(parts)
    values = values[np.isfinite(values)]
    low, high = (values.min(), values.max()) if len(values) else (0.0, 0.0)
    room = 0.03 * (high - low) or 0.1 * abs(high) or 1.0
    return low - room, high + room


def _ticks(low: float, high: float) -> list[float]:
    """Return two to five round numbers between the limits."""
    unit = 10.0 ** math.floor(math.log10((high - low) / 2))
    step = next(
        step for step in (5 * unit, 2 * unit, unit) if 2 * step <= high - low or step == unit
    )
    return [step * count for count in range(math.ceil(low / step), math.floor(high / step) + 1)]


@cache
def _font() -> ImageFont.FreeTypeFont:
    """Matplotlib's, which has far more letters than Pillow's own. Finding it imports nothing."""
    spec = find_spec("matplotlib")
    assert spec is not None and spec.origin is not None
    path = Path(spec.origin).parent / "mpl-data" / "fonts" / "ttf" / "DejaVuSans.ttf"
    if not path.exists():  # A system's own package may keep it elsewhere.
        from matplotlib.font_manager import findfont

        path = Path(findfont("DejaVu Sans"))
    return ImageFont.truetype(path, 12, layout_engine=ImageFont.Layout.BASIC)
