"""Turrets as they really behave."""

import pytest
from pytest import approx

from fusion import Fix, Platform
from tests.bench import T0, Bench
from tests.drivers.samples import klv, transport_stream, unsigned

ONLY_TIME = dict.fromkeys((3, 5, 6, 7, 13, 14, 15, 16, 18, 19, 20, 21, 23, 24))
GROUND = {"surface_msl_m": 1500}


def fed(data, settings=(), **sections):
    bench = Bench(source={"klv": {"url": "tcp://127.0.0.1:1", "protocol": "klv"} | dict(settings)}, **sections)
    bench.raw("klv", data)
    bench.wait()
    return bench


def item(tag, value):
    return bytes([tag, len(value)]) + value


def test_a_tag_holds_for_30_s_and_may_change_without_its_fellows():
    turned = ONLY_TIME | {18: unsigned(40, 0, 360, 4)}
    packets = klv() + klv(T0 + 5, ONLY_TIME) + klv(T0 + 10, turned) + klv(T0 + 41, ONLY_TIME)
    assert [fix.azimuth_deg for fix in fed(packets).answers()] == approx([100, 100, 110], abs=0.01)


def test_of_two_turrets_one_is_used_and_the_other_counted():
    other = bytearray(transport_stream([klv(changes={18: unsigned(200, 0, 360, 4)})]))
    other[2::376] = b"\3" * len(other[2::376])
    data = transport_stream([klv()]) + bytes(other)
    bench = fed(data)
    assert [fix.azimuth_deg for fix in bench.answers()] == approx([100], abs=0.01)
    assert "klv_pid" in next(iter(bench.engine.intakes["klv"].tally.unused))
    assert [fix.azimuth_deg for fix in fed(data, {"klv_pid": 259}).answers()] == approx([270], abs=0.01)


def test_a_calculated_range_gives_way_to_our_terrain_and_is_else_flagged_and_wide():
    (measured,), (calculated,) = (fed(klv(changes={47: bytes([flags])})).answers() for flags in (0x10, 0))
    assert (measured.flags, calculated.flags) == ((), ("calculated_range",))
    assert calculated.ce90_m > 2 * measured.ce90_m
    (ours,) = fed(klv(changes={47: b"\0"}), terrain=GROUND).answers()
    assert (ours.method, ours.range_m) == ("surface", approx(707, abs=1))


def test_with_no_slant_range_the_axis_meets_the_ground_or_says_why_not():
    assert fed(klv(changes={21: None}), terrain=GROUND).answers()[0].method == "surface"
    assert "tag 21" in fed(klv(changes={21: None})).answers()[0].detail


def test_the_turrets_own_detections_are_sightings():
    pack = b"\7" + item(1, (50 * 201 + 101).to_bytes(3)) + item(5, b"\x50")
    found = item(8, bytes([201])) + item(9, bytes([101])) + item(101, bytes([len(pack)]) + pack)
    (fix,) = fed(klv(changes={21: None, 23: None, 74: found}), terrain=GROUND).answers()
    assert (fix.id, fix.confidence, fix.azimuth_deg) == (7, 0.8, approx(100, abs=0.01))


def test_the_extended_height_segments_and_time_corrections():
    high = {15: None, 104: bytes.fromhex("2f921e")}  # ST 0601's own example
    assert fed(klv(changes=high)).of(Platform)[0].hae_m == approx(23_456.24, abs=0.01)
    assert fed(klv(changes={18: None, 100: item(18, unsigned(50, 0, 360, 4))})).of(Fix)[0].azimuth_deg == approx(
        120, abs=0.01
    )
    late = {136: (-3).to_bytes(1, signed=True), 137: (250_000).to_bytes(4)}
    assert fed(klv(changes=late)).of(Fix)[0].time - T0 == -2.75


@pytest.mark.parametrize("before", [b"\1\2\3\4", b"\x80\x21" + bytes(10)], ids=["m2ts", "rtp"])
def test_what_lies_between_transport_packets_is_passed_over(before):
    stream = transport_stream([klv(T0 + n / 5) for n in range(4)])
    bench = fed(b"".join(before + stream[at : at + 188] for at in range(0, len(stream), 188)))
    assert (len(bench.of(Fix)), bench.engine.intakes["klv"].tally.problems) == (4, {})


def test_a_setting_admits_a_wrong_checksum():
    data = klv()[:-2] + b"\0\0"
    assert (len(fed(data).answers()), len(fed(data, {"checksum": "ignore"}).answers())) == (0, 1)
