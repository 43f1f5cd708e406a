import json
import random
from pathlib import Path
from urllib.parse import quote

import pytest

from drivers.links.secrets import redact
from fusion.config import ConfigError, load_config
from fusion.config.files import config_from_table, make_config, public_table
from tests.scenes import toml

PLACES = [
    "rtsp://admin:{}@cam:554/main",
    "rtsp://cam:554/main?user=admin&password={}",
    "rtsp://cam?auth={}",
    "rtsp://cam/user=admin&password={}&channel=1&stream=0.sdp",
    "rtsp://cam/user=admin_password={}_channel=1_stream=0.sdp?real_stream",
    "rtsp://[::1]:554/main;pwd={}",
    "rtsps://cam:7441/{}?enableSrtp",
    "udp://239.0.0.1:5000?localaddr=10.0.0.1&key={}",
    "mqtt://base/sensors?token={}",
]


@pytest.mark.parametrize("place", PLACES)
def test_no_part_of_a_password_is_shown_whatever_it_holds(place):
    rng = random.Random(0)
    for _ in range(300):
        url = place.format("".join(rng.choices(["Q", "9Q", *"@/?&=:#%;_ '\n"], k=rng.randint(1, 6))))
        for text in (url, repr(url), str(Path(url))):
            assert "Q" not in redact(text), text


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("rtsp://admin:x@cam:554/user=admin&password=x", "rtsp://cam:554/..."),
        ("tcp://10.0.0.2:5000?password=x", "tcp://10.0.0.2:5000?..."),
        ("mqtt://me:x@base:1883/sensors/#", "mqtt://base:1883/sensors/#"),
        ("cam/user=admin&password=x", "cam/user=admin&password=..."),
        ("udp://239.0.0.1:5000?interface=eth0", None),
        ("serial:///dev/ttyUSB0?baud=9600", None),
        ("logs/day=3/gps.nmea", None),
    ],
)
def test_what_tells_links_apart_is_shown(url, shown):
    assert redact(url) == (shown or url)


@pytest.mark.parametrize("word", ["hunter2", "x@hunter2", "hunter2@x/y", quote("hunter2@/")])
def test_a_stored_config_has_no_password_and_still_opens(word):
    config = make_config(
        source={
            "gps": {"url": f"tcp://me:x@h:5000?password={word}", "protocol": "nmea"},
            "eoir": {"url": f"mqtt://h/eoir?password={word}", "protocol": "json"},
        },
        mqtt={"url": f"mqtt://h?password={word}"},
        video={"url": f"rtsp://h/user=admin&password={word}"},
    )
    assert "hunter2" not in json.dumps(table := public_table(config))
    assert list(config_from_table(table, "stored").source) == ["gps", "eoir"]


@pytest.mark.parametrize("url", ["rtsp://h/main?password=hunter2", ["rtsp://h/user=admin&password=hunter2"]])
def test_a_url_in_the_wrong_place_shows_no_password(url, tmp_path):
    (tmp_path / "car.toml").write_text(toml({"video": {"url": "rtsp://h", "delay_s": url}}))
    with pytest.raises(ConfigError, match=r"video\.delay_s") as caught:
        load_config(tmp_path / "car.toml")
    assert "hunter2" not in str(caught.value)
