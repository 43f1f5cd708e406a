import codecs

import pytest

from fusion import ConfigError, load_config
from fusion.config import schema
from tests.parts import ROOT

GOOD = '[source.gps]\nurl = "tcp://127.0.0.1:5000"\nprotocol = "nmea"\n[camera.eoir]\nsize_px = [1920, 1080]\n'


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (GOOD + "mount_ypr = [1, 2, 3]", "camera.eoir.mount_ypr is an unknown key; did you mean mount_ypr_deg?"),
        (GOOD + "[eror]", "eror is an unknown key; did you mean errors?"),
        (GOOD + "mount_m = [1, 2]", "camera.eoir.mount_m is [1, 2]; it must be a list of 3 numbers"),
        (GOOD + "mount_m = [1, 2, nan]", "camera.eoir.mount_m is nan; it must be a finite number"),
        (GOOD + 'gimbal = "world"', 'camera.eoir.gimbal is \'world\'; it must be one of "body", "earth"'),
        (
            GOOD + "fov_deg = { wide = [200, 17] }",
            "camera.eoir.fov_deg.wide is 200; it must be a finite number, at least 0.001",
        ),
        (GOOD + "distortion = [0, 0, 0, 0, 0]", "camera.eoir: centre_px and distortion belong to a calibrated lens"),
        (GOOD + 'chain = [{ joint = "az" }]', "camera.eoir.chain[1]: a joint needs a name and an axis"),
        (GOOD + "[errors]\nyaw_deg = -1", "errors.yaw_deg is -1; it must be a finite number, at least 0"),
        (GOOD + "[errors]\nyaw_deg = 0,1", "line 7, column 12); write decimals with a point"),
        (GOOD + '[platform]\nid = "a/#"', "platform.id: the name 'a/#' must be"),
        (GOOD + "[platform]\nid = “a”", "use straight quotes"),
        (GOOD + "[mqtt]", "mqtt.url is missing"),
        (GOOD + '[mqtt]\nurl = "mqtt://h"\npassword = "x"', "use password_env or password_file"),
        (GOOD + "[terrain]", "terrain: give exactly one of path"),
        (GOOD.replace(":5000", ""), "source.gps.url: tcp://127.0.0.1 needs a port"),
        (GOOD.replace("tcp", "http"), "source.gps.url: http:// is no kind of link"),
        (GOOD.replace('"nmea"', '"json"\nroll_sign = -1'), "source.gps: roll_sign applies to nmea only"),
        (GOOD.replace('protocol = "nmea"', ""), "source.gps: protocol is missing"),
        (GOOD.replace("source.gps", 'source."+"'), "the name '+' must be"),
    ],
)
def test_a_fault_names_the_file_the_key_and_the_mend(text, words, tmp_path):
    (tmp_path / "car.toml").write_text(text)
    with pytest.raises(ConfigError) as caught:
        load_config(tmp_path / "car.toml")
    assert str(caught.value).startswith(str(tmp_path / "car.toml"))
    assert words in str(caught.value)


@pytest.mark.parametrize(
    "url",
    ["mqtt://me:hunter2@h:x", "tcp://me:hunter2@h", "me:hunter2@h", "mqtt://me:hunter2/x@h", "mqtt://me:12/hunter2@h"],
)
def test_a_fault_never_shows_a_password(url, tmp_path):
    (tmp_path / "car.toml").write_text(f'[mqtt]\nurl = "{url}"')
    with pytest.raises(ConfigError) as caught:
        load_config(tmp_path / "car.toml")
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    ("mark", "encoding"), [(codecs.BOM_UTF8, "utf-8"), (codecs.BOM_UTF16_LE, "utf-16-le"), (b"", "utf-16-be")]
)
def test_a_config_saved_by_notepad(mark, encoding, tmp_path):
    (tmp_path / "plain.toml").write_text(GOOD)
    (tmp_path / "notepad.toml").write_bytes(mark + GOOD.replace("\n", "\r\n").encode(encoding))
    assert load_config(tmp_path / "notepad.toml") == load_config(tmp_path / "plain.toml")


def test_paths_are_relative_to_the_config(tmp_path):
    (tmp_path / "fusion.toml").write_text('[source.gps]\nurl = "logs/gps.nmea"\n[terrain]\npath = "dem"')
    config = load_config(tmp_path)
    assert (config.source["gps"].url, config.terrain.path) == (str(tmp_path / "logs/gps.nmea"), str(tmp_path / "dem"))


@pytest.mark.parametrize("name", ["truck", "boat", "drone"])
def test_the_examples_load(name):
    assert load_config(ROOT / f"configs/{name}.toml").platform.id == f"{name}-1"


def test_a_lens_centre_outside_the_image_is_refused(tmp_path):
    (tmp_path / "c.toml").write_text("[camera.c]\nsize_px = [640, 512]\nfocal_px = [900, 900]\ncentre_px = [960, 540]")
    with pytest.raises(ConfigError, match="lies outside the 640 × 512 image"):
        load_config(tmp_path / "c.toml")


def test_positional_arguments_may_have_the_order_of_either_release():
    head = schema.Platform(), {}, {}, schema.Errors(), schema.Timing(), schema.Tracking()
    search, limits, terrain = schema.Search(shots=False), schema.Limits(tracks=5), schema.Terrain(surface_msl_m=3.0)
    mqtt, record, cot = schema.Mqtt(url="mqtt://a"), schema.Record("b"), schema.Cot(url="udp://127.0.0.1:1")
    whole = schema.Config(limits=limits, terrain=terrain, mqtt=mqtt, record=record, cot=cot)
    assert schema.Config(*head, limits, terrain, mqtt, record, cot) == whole
    assert schema.Config(*head, limits, terrain, mqtt, cot=cot, record=record) == whole
    assert schema.Config(*head, limits, None, mqtt) == schema.Config(limits=limits, mqtt=mqtt)
    assert schema.Config(*head, search, limits, terrain) == schema.Config(search=search, limits=limits, terrain=terrain)
