"""A thousand photos: our whole replay, beside Pillow opening them and reading their metadata."""

import tempfile
import time
from pathlib import Path

from PIL import Image

import fusion
from benchmarks.scoring import OUTSIDE


def with_pillow(folder):
    for path in folder.iterdir():
        with Image.open(path) as image:
            tags = image.getexif()
            assert (tags.get_ifd(0x8769), tags.get_ifd(0x8825), image.getxmp())[2]


def race(name, folder):
    times = {with_pillow: [], (lambda folder: list(fusion.replay(folder))): []}
    for _ in range(3):
        for job, own in times.items():
            began = time.perf_counter()
            job(folder)
            own.append(time.perf_counter() - began)
    theirs, ours = map(min, times.values())
    print(f"1,000 {name}: {ours:.2f} s, {ours / theirs:.2f} times as long as Pillow")


def main():
    for name in ("P1.JPG", "M30T.JPG"):
        with tempfile.TemporaryDirectory() as folder:
            head = (OUTSIDE / "data/dji/photos" / name).read_bytes()[: 900_000 if name[0] == "M" else 60_000]
            for n in range(1000):
                later = f"{n // 30:02d}:{n % 30 * 2:02d}".encode()
                data = head.replace(b"T14:46:12", b"T14:" + later).replace(b"T11:13:24", b"T11:" + later)
                (Path(folder) / f"{n}.jpg").write_bytes(data)
            race(f"copies of {name}", Path(folder))
