"""Which frame of a video a detector's number stands for: number × `frame_stride` + `frame_offset`, counted from 0."""

import re
from typing import Literal, TypeAlias

from drivers.decoders.base import Settings
from drivers.pictures.names import Refused, stem_of

Style: TypeAlias = Literal["ultralytics", "mot", "counted", "sampled", "arrays"]
"""VIDEO_1.txt; MOT's first column; frame_0001.txt; what Roboflow took from a video; and image0.txt."""

_NUMBERED = re.compile(r"(.*?)[-_ .]?(\d{1,9})")
_ANY_VIDEO = re.compile(r"(frames?|img|image|im|f|out|output|thumb|pic|video|)")
_FRAME_OF = re.compile(r"(.+?)(?:[-_.](?:mp4|mov))?(?:[-_ .]?(?:frames?|img|image))?")
_LARGEST_BATCH = 64  # of arrays; their names begin again at image0 with every call


def split_number(name: str) -> tuple[str, Style, int] | None:
    """The video's name if any, the style, and the number. A hash has none."""
    if not (found := _NUMBERED.fullmatch(stem := stem_of(name))) or re.search(r"[0-9a-f]{16}$", stem):
        return None
    prefix, digits = found.groups()
    if re.search(r"\d-[2-9]$", stem):  # Ultralytics' name for the second of two photos with one stem
        return None
    if stem == f"image{int(digits)}" and int(digits) < _LARGEST_BATCH:
        return prefix, "arrays", int(digits)
    if _ANY_VIDEO.fullmatch(prefix):
        return "", "counted", int(digits)
    video = own[1] if (own := _FRAME_OF.fullmatch(prefix)) else prefix
    plain = stem == f"{video}_{int(digits)}"
    return video, "ultralytics" if plain else "sampled", int(digits)


def frames_of(
    numbers: set[int], style: Style, name: str, length: int, settings: Settings
) -> tuple[dict[int, int | Refused], str | None]:
    """For a video of this name and length. With words on what may be wrong, if anything."""
    stride, last = settings.frame_stride or 1, max(numbers)
    if settings.frame_offset is not None:
        offset = settings.frame_offset
    elif 0 in numbers:
        offset = 0
    elif style == "ultralytics":
        offset = -1  # it skips to the last frame of each stride
    else:
        offset = -stride if style == "mot" or stride > 1 or last == length else 0
    frames: dict[int, int | Refused] = {number: number * stride + offset for number in numbers}
    for number, frame in frames.items():
        if isinstance(frame, int) and not 0 <= frame < length:
            detail = f"there is no frame {frame}: {name} has {length}, counted from 0"
            frames[number] = Refused(f"{name} has no such frame", detail)
    if settings.frame_stride or len(numbers) < 2 or 2 * last > length + 1:
        return frames, None
    return frames, (
        f"the boxes end at frame {last} of the {length} in {name}. If the detector saw only every Nth frame, their "
        f"places are wrong until frame_stride = N is set on their source; N may be up to {(length + 1) // last}. "
        "If it saw every frame, frame_stride = 1 silences this"
    )
