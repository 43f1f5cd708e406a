"""`fusion review` on a large card, in a real browser. The peer is that browser opening one of the photos by itself."""

import io
import re
import tempfile
import time
from pathlib import Path

import numpy as np
from PIL import Image
from playwright.sync_api import sync_playwright

from tests.outputs.test_map import address
from tests.parts import Processes, program, stop
from tests.pictures.making import photo

COUNT, SIZE, STEPS = 1000, (5472, 3648), 40
NEXT = """() => new Promise(resolve => {
  const began = performance.now(), counter = document.getElementById("counter"), before = counter.textContent;
  document.body.dispatchEvent(new KeyboardEvent("keydown", { key: "ArrowRight", bubbles: true }));
  const look = () => counter.textContent === before ? requestAnimationFrame(look)
    : requestAnimationFrame(() => resolve(performance.now() - began));
  look();
})"""


def write(card):
    """Each has its own tags, and all have one picture that is as hard to decode as a real one."""
    rng, data = np.random.default_rng(0), io.BytesIO()
    layers = (Image.fromarray(rng.integers(0, 85, (SIZE[1] // k, SIZE[0] // k, 3), "u1")) for k in (3, 12, 60))
    Image.fromarray(sum(np.asarray(each.resize(SIZE)) for each in layers)).save(data, "JPEG", quality=95)
    picture = data.getvalue()[data.getvalue().index(b"\xff\xdb") :]
    for number in range(COUNT):
        photo(path := card / f"DJI_{number:04d}.JPG", 2 * number, size=(24, 16))
        path.write_bytes((tags := path.read_bytes())[: tags.index(b"\xff\xdb")] + picture)
    return len(picture)


def peak_mb(process):
    return int(re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]) / 1024


def main():
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes, sync_playwright() as playwright:
        (card := Path(folder, "card")).mkdir()
        print(f"{COUNT} photos of {SIZE[0]} × {SIZE[1]}, of {write(card) / 1e6:.1f} MB each")
        browser = playwright.chromium.launch(executable_path=program("chromium"))
        page, began = browser.new_page(viewport={"width": 1440, "height": 900}), time.perf_counter()
        page.goto((card / "DJI_0000.JPG").as_uri())
        page.evaluate("document.images[0].decode()")
        alone_ms, began = 1000 * (time.perf_counter() - began), time.perf_counter()
        process = processes.fusion("review", card, "--port", 0, "--no-browser", XDG_CACHE_HOME=folder)
        page.goto(address(process))
        page.wait_for_selector(f"#counter:text('1 of {COUNT}')")
        print(f"From the command to the first picture: {time.perf_counter() - began:.1f} s")
        for pause_ms in (1000, 300, 0):
            times_ms = [page.wait_for_timeout(pause_ms) or page.evaluate(NEXT) for _ in range(STEPS)]
            median, p95 = np.percentile(times_ms, (50, 95))
            print(
                f"The next, after {pause_ms} ms: median {median:.0f} ms, p95 {p95:.0f} ms; {median / alone_ms:.2f} of "
                f"the browser alone. {page.inner_text('#link')}; at most {peak_mb(process):.0f} MB",
                flush=True,
            )
        page.wait_for_selector("#link:text('All saved')", timeout=1_800_000)
        print(f"All are tied after {time.perf_counter() - began:.0f} s; at most {peak_mb(process):.0f} MB")
        for _ in range(COUNT - 3 * STEPS - 1):
            page.evaluate(NEXT)
        print(f"After the last photo: at most {peak_mb(process):.0f} MB")
        browser.close()
        stop(process)
