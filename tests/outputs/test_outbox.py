import asyncio
import shutil
import sqlite3

from fusion.mqtt.outbox import Outbox
from tests.parts import ROOT


def contents(path, *added):
    async def run():
        outbox = Outbox(path, 100)
        for payload in added:
            outbox.add("fusion/v1/a/fix", payload, ends_track=False)
        await outbox.save(outbox.last)
        letters = await outbox.read(0, outbox.last, 1000)
        await outbox.close()
        return [letter.payload for letter in letters], outbox.fault

    return asyncio.run(run())


def test_version_1_opens_whole(tmp_path):
    """The fixture stands for what users have stored, and must never be made again."""
    shutil.copy(ROOT / "tests/fixtures/outbox-v1.sqlite", tmp_path / "a.outbox")
    payloads, fault = contents(tmp_path / "a.outbox", b"new")
    assert (len(payloads), payloads[-1], fault) == (6, b"new", None)
    assert b'"state":"ended"' in payloads[-2]


def test_a_damaged_file_is_set_aside(tmp_path):
    (tmp_path / "a.outbox").write_bytes(b"not a database" * 100)
    assert contents(tmp_path / "a.outbox", b"one") == ([b"one"], None)
    assert next(tmp_path.glob("*.damaged-*")).read_bytes() == b"not a database" * 100


def test_a_later_format_is_left_alone(tmp_path):
    with sqlite3.connect(tmp_path / "a.outbox") as database:
        database.execute("PRAGMA user_version = 99")
    before = (tmp_path / "a.outbox").read_bytes()
    payloads, fault = contents(tmp_path / "a.outbox", b"one")
    assert (payloads, "later release" in fault, (tmp_path / "a.outbox").read_bytes()) == ([b"one"], True, before)
