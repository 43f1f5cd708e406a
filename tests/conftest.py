import os
import tempfile

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
_CACHE = tempfile.TemporaryDirectory()
os.environ["XDG_CACHE_HOME"] = os.environ["XDG_DATA_HOME"] = _CACHE.name


import pytest
from hypothesis import HealthCheck, settings

from benchmarks.scoring import OUTSIDE, tool
from tests.parts import Mosquitto, Processes, program

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def outside():
    """Real captures, which their licences keep out of this repository."""
    if not (OUTSIDE / "data").is_dir():
        pytest.skip("the outside test data is not in ../shared/data")
    return OUTSIDE / "data"


@pytest.fixture(scope="session")
def score(outside):
    """The scorer that comes with the outside data."""
    return tool("score")


@pytest.fixture
def processes(tmp_path):
    with Processes(tmp_path) as running:
        yield running


@pytest.fixture
def broker(processes):
    return Mosquitto(processes).start()


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=program("chromium"))
        yield chromium
        chromium.close()


@pytest.fixture
def page(browser):
    """Any console error, or request beyond loopback, fails the test."""
    context = browser.new_context(
        viewport={"width": 1280, "height": 800}, permissions=["clipboard-read", "clipboard-write"]
    )
    opened, faults = context.new_page(), []
    opened.on("console", lambda message: message.type == "error" and faults.append(message.text))
    opened.on("pageerror", faults.append)
    opened.on(
        "request",
        lambda request: (
            request.url.startswith(("http://127.0.0.1:", "file:", "data:", "blob:")) or faults.append(request.url)
        ),
    )
    opened.faults = faults
    yield opened
    seen = list(faults)
    context.close()
    assert not seen
