"""With what Windows lacks made to fail."""

import signal
import sys

import pytest

from tests.outputs.test_map import address
from tests.parts import ROOT, free_port, stop, until

SUBSCRIBER = """
import asyncio, sys, fusion

async def main():
    async for track in fusion.subscribe(sys.argv[2]):
        print(track.label, flush=True)

asyncio.run(main())
"""


@pytest.fixture
def start(processes):
    return lambda *arguments: processes.start(sys.executable, "-m", "tests.as_windows", *arguments, cwd=ROOT)


def test_ctrl_c_ends_a_replays_map(start):
    address(process := start("replay", ROOT / "replay_data/circling", "--map", "--port", 0))
    stop(process, signal.SIGINT)


def test_the_demo_publishes_and_a_program_on_the_default_loop_hears_it_through_a_restart(start, broker, tmp_path):
    (script := tmp_path / "hear.py").write_text(SUBSCRIBER)
    subscriber, demo = start(script, broker.url), start("demo", "--mqtt", broker.url, "--port", 0)
    until(lambda: "hiker" in subscriber.output())
    broker.stop()
    broker.start()
    heard = subscriber.output().count("\n")
    until(lambda: subscriber.output().count("\n") > heard + 20)
    assert "Traceback" not in subscriber.output()
    stop(demo, signal.SIGINT)


def test_a_second_run_is_refused(start, tmp_path):
    (tmp_path / "fusion.toml").write_text(f'[source.gps]\nurl = "udp://127.0.0.1:{free_port()}"\nprotocol = "nmea"\n')
    first = start("run", tmp_path)
    until(lambda: "is open" in first.output())
    assert (second := start("run", tmp_path)).wait(20) == 2
    assert "another program is running" in second.output()
    stop(first, signal.SIGINT)
