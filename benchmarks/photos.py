"""A thousand photos: our whole replay, beside Pillow opening them and reading their metadata."""

import tempfile
import time
import tracemalloc
from pathlib import Path

from PIL import Image

import fusion
from benchmarks.scoring import OUTSIDE
from fusion.playback.plan import make_plan
from tests.pictures.cards import shoot, write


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


def index(count):
    """A hundred folders whose names repeat, each photo with a label."""
    with tempfile.TemporaryDirectory() as scratch:
        folders = [Path(scratch, f"card {number // 10}/DCIM/10{number % 10}MEDIA") for number in range(100)]
        for number in range(count):
            folder, place = divmod(number, count // 100)
            shoot(folders[folder] / f"DJI_{place:04d}.JPG", 2 * number + 120 * folder, 20 * place, 50 * folder)
            write(folders[folder] / f"labels/DJI_{place:04d}.txt")
        began = time.perf_counter()
        for path in Path(scratch).rglob("*.JPG"):
            with Image.open(path) as image:
                assert image.getexif().get_ifd(0x8769) and image.info["xmp"]
        theirs, began = time.perf_counter() - began, time.perf_counter()
        assert len(make_plan([Path(scratch)], None).pictures) == count
        ours = time.perf_counter() - began
        tracemalloc.start()
        make_plan([Path(scratch)], None)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    each = f"{1e3 * ours / count:.2f} ms and {peak / count / 1e3:.1f} kB each"
    print(f"{count:,} photos and labels in 100 folders: {each}, {ours / theirs:.1f} times as long as Pillow's photos")


def main():
    for name in ("P1.JPG", "M30T.JPG"):
        with tempfile.TemporaryDirectory() as folder:
            head = (OUTSIDE / "data/dji/photos" / name).read_bytes()[: 900_000 if name[0] == "M" else 60_000]
            for n in range(1000):
                later = f"{n // 30:02d}:{n % 30 * 2:02d}".encode()
                data = head.replace(b"T14:46:12", b"T14:" + later).replace(b"T11:13:24", b"T11:" + later)
                (Path(folder) / f"{n}.jpg").write_bytes(data)
            race(f"copies of {name}", Path(folder))
    for count in (1000, 10_000):
        index(count)
