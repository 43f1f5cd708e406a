import asyncio
import shutil
import sqlite3

from fusion.mqtt.outbox import Outbox
from tests.parts import ROOT


def contents(path, *added):
    async def run():
        outbox = Outbox(path, 1000)
        for payload in added:
            outbox.add("fusion/v1/a/fix", payload, ends_track=False)
        await outbox.save(outbox.last)
        letters = sorted((await outbox.read_fixes(0, outbox.last, 1000))[0] + await outbox.read_ends())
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
    payloads, fault = contents(tmp_path / "a.outbox", b"one")
    assert (payloads, "was damaged" in fault) == ([b"one"], True)
    assert next(tmp_path.glob("*.damaged-*")).read_bytes() == b"not a database" * 100


def test_a_later_format_is_left_alone(tmp_path):
    with sqlite3.connect(tmp_path / "a.outbox") as database:
        database.execute("PRAGMA user_version = 99")
    before = (tmp_path / "a.outbox").read_bytes()
    payloads, fault = contents(tmp_path / "a.outbox", b"one")
    assert (payloads, "later release" in fault, (tmp_path / "a.outbox").read_bytes()) == ([b"one"], True, before)


def test_bad_rows_cost_only_themselves(tmp_path):
    contents(path := tmp_path / "a.outbox", *(b"%d" % n for n in range(5)))
    with sqlite3.connect(path) as database:
        database.execute("UPDATE letters SET topic = 'a/#/b' WHERE number = 1")
        database.execute("UPDATE letters SET topic = CAST(x'ff00' AS TEXT) WHERE number = 2")
        database.execute("UPDATE letters SET payload = 7 WHERE number = 4")
    database.close()
    payloads, fault = contents(path)
    assert (payloads, "3 rows" in fault) == ([b"2", b"4"], True)
    assert len((tmp_path / "a.outbox.bad").read_text().splitlines()) == 3


def test_a_damaged_page_costs_only_its_own_letters(tmp_path):
    contents(path := tmp_path / "a.outbox", *(b"%500d" % n for n in range(400)))
    data = bytearray(path.read_bytes())
    data[20 * 4096 : 21 * 4096] = b"\xaa" * 4096
    path.write_bytes(data)
    contents(path)
    assert 380 < len(contents(path)[0]) < 400


def test_one_that_could_not_be_opened_at_the_start_is_opened_later(tmp_path):
    contents(path := tmp_path / "state/a.outbox", b"old")

    async def run():
        path.parent.rename(tmp_path / "away")
        path.parent.touch()
        outbox = Outbox(path, 100)
        outbox.add("fusion/v1/a/fix", b"new", ends_track=False)
        assert "cannot be used" in outbox.fault
        path.parent.unlink()
        (tmp_path / "away").rename(path.parent)
        await outbox.close()

    asyncio.run(run())
    assert contents(path) == ([b"old", b"new"], None)
