"""The manual's examples, run as a reader would, but on ports of our own."""

import inspect
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import time
import tomllib
from collections import defaultdict
from pathlib import Path

import msgspec
import pytest
from pytest import approx

import drivers
import fusion
from fusion.config import schema
from fusion.config.files import config_from_table
from fusion.results import REASONS
from tests.parts import ENVIRONMENT, ROOT, free_port, node, program, stop, until

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
NUMBER = r"(-?\d+(?:\.\d+)?)"
SETTINGS = {
    "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
    "PYTHONUNBUFFERED": "1",
    "MQTT_PASSWORD": "any",
}


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", PAGES[page].read_text())


def shell_lines(page):
    return [line.partition(" # ")[0].strip() for block in blocks(page, "sh") for line in block.splitlines()]


def each_page(has):
    return pytest.mark.parametrize("page", [page for page in PAGES if has(page)])


@pytest.fixture
def checkout(tmp_path):
    for name in ("configs", "replay_data", "tools"):
        shutil.copytree(ROOT / name, tmp_path / name)
    return tmp_path


@pytest.fixture
def ours(broker):
    """Puts our own ports in a text."""
    ports = defaultdict(free_port, {"1883": broker.port})
    return lambda text: re.sub(r"\b(1883|500\d)\b", lambda found: str(ports[found[0]]), text)


@each_page(lambda page: blocks(page, "console"))
def test_commands_print_what_is_shown(page, checkout):
    for line, shown in re.findall(r"(?m)^\$ (.*)\n((?:(?!\$ ).*\n)*)", "".join(blocks(page, "console"))):
        done = subprocess.run(
            line, shell=True, cwd=checkout, env=ENVIRONMENT | SETTINGS, capture_output=True, text=True, check=True
        )
        got, expected = (re.split(NUMBER, " ".join(text.split())) for text in (done.stdout, shown))
        assert got[::2] == expected[::2], line
        for number, printed in zip(got[1::2], expected[1::2], strict=True):  # the last digit may differ by machine
            digits = len(printed.partition(".")[2])
            assert float(number) == approx(float(printed), abs=1.5 * 10**-digits if digits else 0), line


@each_page(lambda page: any(line.startswith("fusion ") for line in shell_lines(page)))
@pytest.mark.slow
def test_commands_that_keep_running(page, checkout, processes, ours):
    for config in checkout.glob("configs/*.toml"):
        config.write_text(ours(config.read_text()))
    for line in shell_lines(page):
        if line.startswith("fusion "):
            process = processes.start("sh", "-c", f"exec {ours(line)}", cwd=checkout, **SETTINGS)
            until(process.output)
            time.sleep(1)
            assert process.poll() is None, process.output()
            stop(process)


@each_page(lambda page: blocks(page, "sh"))
def test_steps_that_install_are_at_least_well_formed(page):
    for line in shell_lines(page):
        subprocess.run(["bash", "-n", "-c", line], check=True)
        assert all((ROOT / path).is_file() for path in re.findall(r"configs/\S+", line)), line
        if line.startswith("make "):
            subprocess.run([program("make"), "--dry-run", line.split()[1]], cwd=ROOT, check=True, capture_output=True)


@each_page(lambda page: blocks(page, "python") and page != "subscribing.md")
def test_python_examples(page, checkout):
    for code in blocks(page, "python"):
        subprocess.run([sys.executable, "-c", code], cwd=checkout, env=ENVIRONMENT | SETTINGS, check=True)


@each_page(lambda page: blocks(page, "toml"))
def test_config_examples(page):
    assert all(config_from_table(tomllib.loads(text), page) != schema.Config() for text in blocks(page, "toml"))


def test_each_subscriber_example_gets_tracks(processes, ours):
    page = "subscribing.md"
    demo, mosquitto_sub = map(ours, shell_lines(page))
    program("mosquitto_sub")
    processes.start("sh", "-c", f"exec {demo}", **SETTINGS)
    for subscriber in (
        processes.start("sh", "-c", f"exec {mosquitto_sub}"),
        processes.start(sys.executable, "-c", ours(blocks(page, "python")[0]), **SETTINGS),
        processes.start(*node(ours(blocks(page, "js")[0])), cwd=ROOT / "tests"),
    ):
        until(lambda subscriber=subscriber: re.search(r"hiker.*46\.55", subscriber.output()))


def test_the_detector_example_gives_a_fix(processes, broker, ours, tmp_path):
    source, code = ours(blocks("subscribing.md", "toml")[0]), ours(blocks("subscribing.md", "python")[1])
    camera = '[camera.down]\nsize_px = [1920, 1080]\nfov_deg = { wide = [30, 17] }\ngimbal = "earth"\n'
    rest = f'[terrain]\nsurface_hae_m = 0\n[mqtt]\nurl = "{broker.url}"\n'
    (tmp_path / "fusion.toml").write_text(source + camera + rest)
    subscriber = broker.subscriber()
    processes.fusion("run", tmp_path)
    until(lambda: subscriber.got("health"))
    with socket.socket(type=socket.SOCK_DGRAM) as link:

        def fly():
            place, down = dict(lat_deg=46.5, lon_deg=7.9, hae_m=100), dict(az_deg=0, el_deg=-90)
            for message in (place | {"type": "position"}, down | {"type": "gimbal"}):
                link.sendto(json.dumps(message | {"time": time.time()}).encode(), ("127.0.0.1", int(ours("5003"))))
            return subscriber.got("fix")

        fly()
        processes.start(sys.executable, "-c", code)
        [fix] = until(fly)
    # The box's foot is 40.5 pixels below the middle, which from 100 m up is 1.12 m to the south.
    assert (fix["label"], fix["lat_deg"]) == ("person", approx(46.5 - 1.12 / 111_160, abs=1e-7))


@each_page(lambda page: "](" in PAGES[page].read_text())
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", PAGES[page].read_text()):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.is_file(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_every_key_and_reason_is_explained():
    text = "".join(PAGES[page].read_text() for page in ("configuration.md", "devices.md", "troubleshooting.md"))
    sections = [cls for cls in vars(schema).values() if isinstance(cls, type) and issubclass(cls, msgspec.Struct)]
    names = {name for cls in sections for name in cls.__struct_fields__} | set(REASONS)
    assert {name for name in names if not re.search(rf"[`.\[]{name}[`.\]]", text)} == set()


@pytest.mark.parametrize("package", [fusion, drivers])
def test_the_python_reference_has_every_name_and_its_real_arguments(package):
    for name in package.__all__:
        [listed] = re.findall(rf"(?m)(?:^|^\| )`{name}(?:\((.*?)\))?`", PAGES["python.md"].read_text())
        real = list(inspect.signature(getattr(package, name)).parameters) if listed else []
        assert (arguments := re.findall(r"\w+", listed)) == real[: len(arguments)], name
