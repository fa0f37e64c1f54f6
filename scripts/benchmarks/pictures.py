"""Simulated pictures, and the changes that a sender makes to one."""

import io
import random
from collections.abc import Callable
from typing import Any

from PIL import Image, ImageDraw, ImageFont

Picture = Image.Image

SLOGAN = "buy cheap now offer stock alert price watch today only free ship best deal 50% $9"


def advert(seed: int) -> Picture:
    """Lines of text in one font and much the same layout: the hardest to tell apart."""
    chance = random.Random(seed)
    size = chance.randrange(400, 640), chance.randrange(240, 480)
    image = Image.new("RGB", size, tuple(chance.randrange(200, 256) for _ in range(3)))
    draw, top = ImageDraw.Draw(image), 12
    while top < image.height - 30:
        height = chance.choice((18, 24, 36))
        colour = tuple(chance.randrange(120) for _ in range(3))
        line = " ".join(chance.choices(SLOGAN.split(), k=chance.randrange(3, 9)))
        draw.text((16, top), line, colour, ImageFont.load_default(height))
        top += height + 10
    return image


def logo(seed: int) -> Picture:
    """One word in the middle of a white field."""
    chance = random.Random(seed)
    image = Image.new("RGB", (300, 120), "white")
    word = "".join(chance.choices("abcdefghijklmnopqrstuvwxyz", k=chance.randrange(4, 9))).title()
    ImageDraw.Draw(image).text((150, 60), word, "navy", ImageFont.load_default(48), "mm")
    return image


def saved(image: Picture, format: str = "PNG", **options: Any) -> bytes:
    file = io.BytesIO()
    image.save(file, format, **options)
    return file.getvalue()


def scaled(image: Picture, across: float, down: float | None = None) -> Picture:
    return image.resize((round(image.width * across), round(image.height * (down or across))))


def turned(image: Picture, degrees: float, expand: bool = False, fill: str = "white") -> Picture:
    return image.rotate(degrees, Image.Resampling.BICUBIC, expand, fillcolor=fill)


CHANGES: dict[str, Callable[[Picture], bytes]] = {
    "half the size": lambda image: saved(scaled(image, 0.5)),
    "twice the size": lambda image: saved(scaled(image, 2), "JPEG"),
    "stretched by 20%": lambda image: saved(scaled(image, 1.2, 1), "JPEG"),
    "JPEG at quality 20": lambda image: saved(image, "JPEG", quality=20),
    "GIF of 16 colours": lambda image: saved(image.quantize(16), "GIF"),
    "turned 2 degrees": lambda image: saved(turned(image, 2), "JPEG"),
    "turned -5, black corners": lambda image: saved(turned(image, -5, fill="black"), "JPEG"),
    "turned 4, canvas enlarged": lambda image: saved(turned(image, 4, True), "JPEG"),
    "turned 3, 70%, JPEG 40": lambda image: saved(
        scaled(turned(image, 3.3), 0.7), "JPEG", quality=40
    ),
}
