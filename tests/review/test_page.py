"""`fusion review` in a real browser."""

import json
import re
import shutil

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect

from tests.outputs.test_map import address
from tests.parts import stop, until
from tests.pictures.making import apart_m, photo
from tests.review.desks import Review, replayed, waypoints
from tests.vision.films import Flight, Truth, write


def click(page, x, y):
    """At shares of the picture. A live one is replaced many times a second, so its box is read in one step."""
    box = page.wait_for_function("() => window.picture?.getBoundingClientRect().toJSON()").json_value()
    page.mouse.click(box["x"] + x * box["width"], box["y"] + y * box["height"])


def mark(page, name):
    page.keyboard.type(name)
    page.keyboard.press("Enter")
    expect(page.locator("#selected-name")).to_contain_text(name, timeout=30_000)
    return page.inner_text("#selected-name")


def detail(page, term):
    return page.locator(f"#details dt:text-is('{term}') + dd")


def exported(page, words="GPX"):
    page.click("#exports summary")
    with page.expect_download() as download:
        page.click(f"#exports a:has-text('{words}')")
    return download.value.path().read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize("which", ["brighton", "P1"])
def test_zoom_mark_undo_name_kill_open_again_and_export(processes, page, outside, tmp_path, which):
    (card := tmp_path / "card").mkdir()
    for path in [outside / "dji/photos/P1.JPG"] if which == "P1" else (outside / "blocks/brighton/photos").iterdir():
        shutil.copyfile(path, card / path.name)
    page.goto(address(process := processes.fusion("review", card, "--port", 0)))
    for number in range(1, 8 if which == "brighton" else 2):  # the seventh has its yaw reversed
        expect(page.locator("#counter")).to_have_text(f"{number} of {len(list(card.glob('*.JPG')))}")
        page.keyboard.press("ArrowRight" if number < 7 else "0")
    name = re.match(r"\S+", page.inner_text("#picture-name"))[0]
    with Image.open(card / name) as image:
        width = image.width
    page.mouse.move(300, 250)
    page.mouse.wheel(0, -200)
    expect(page.locator("#fit")).to_have_text("Fit")
    page.keyboard.press("1")
    page.wait_for_function(f"() => picture.naturalWidth === {width} && picture.width === {width}")
    left = page.locator("#picture").bounding_box()["x"]
    page.mouse.down()
    page.mouse.move(200, 250, steps=5)
    page.mouse.up()
    assert page.locator("#picture").bounding_box()["x"] < left - 50
    expect(page.locator("#pin")).to_be_hidden()

    page.mouse.click(400, 300)
    undone = mark(page, "a rock")
    page.keyboard.press("Control+z")
    expect(page.locator("#find-count")).to_have_text("0")
    page.mouse.click(450, 350)
    callsign = mark(page, "jacket").split()[0]
    page.fill("#mark-name", "red jacket")
    page.click("#confirm")
    expect(page.locator("#selected-name")).to_have_text(f"{callsign} red jacket")
    shown = {f"{callsign} red jacket": detail(page, "Degrees").inner_text()}
    assert (callsign != undone.split()[0], detail(page, "Picture").inner_text()) == (True, name)
    assert detail(page, "Ground").count() == (which == "P1")
    page.goto("data:,")
    process.kill()

    page.goto(address(process := processes.fusion("review", card, "--port", 0)))
    expect(page.locator("#link")).to_have_text("All saved", timeout=30_000)
    page.click("#finds .pick")
    expect(page.locator("#picture-name")).to_contain_text(name)
    expect(page.locator("#spots span")).to_have_text(f"{callsign} red jacket")
    expect(detail(page, "State")).to_contain_text("confirmed")
    assert {page.inner_text("#selected-name"): detail(page, "Degrees").inner_text()} == shown
    assert waypoints(exported(page)) == shown == replayed(tmp_path, card)
    assert detail(page, "UTM").inner_text().encode() in exported(page, "Report")
    page.goto("data:,")
    stop(process)


@pytest.mark.slow
def test_marks_in_real_photos_are_as_close_as_a_replays(processes, outside, score, tmp_path):
    folder = outside / "blocks/brighton"
    shutil.copytree(folder / "photos", card := tmp_path / "card", copy_function=shutil.copyfile)
    review, clicks = Review(processes, card), (folder / "clicks.jsonl").read_text().splitlines()[::7]
    for each in map(json.loads, clicks):
        spot = {"x": (each["x_px"] + 0.5) / 1600, "y": (each["y_px"] + 0.5) / 900}
        review.do("mark", number=int(each["file"][4:8]) - 18, name=each["id"], **spot)
    finds = [find | {"id": find["name"]} for find in review.finds().values()]
    off_m, stated_m = score.by_id(score.read_truth(folder / "truth.csv"), finds)
    assert (len(off_m), np.median(off_m) < 1.2, np.mean(off_m < stated_m) > 0.9) == (len(clicks), True, True)


@pytest.mark.slow
def test_candidates_a_place_and_what_was_looked_at(processes, page, tmp_path):
    pixels = [photo(tmp_path / f"{second}.jpg", second) for second in (0, 4, 8)]
    (data := bytearray((tmp_path / "8.jpg").read_bytes()))[data.index(b"\xff\xda") + 2 :] = b""
    (tmp_path / "8.jpg").write_bytes(data)
    boxes = [(*pixels[1], 0.9), (50, 400, 0.5)]
    rows = (dict(type="observation", file="4.jpg", x_px=x, y_px=y, label="person", confidence=c) for x, y, c in boxes)
    (tmp_path / "boxes.jsonl").write_text("\n".join(map(json.dumps, rows)))
    page.goto((review := Review(processes, tmp_path)).url)
    expect(page.locator("#looked")).to_have_text("1 of 3 looked at")
    expect(page.locator("#thumbs .looked")).to_have_count(1)
    for key, words in ("c", "90 % sure · 2 to"), ("d", "50 % sure · 1 to"), ("Control+z", "90 %"), ("a", "50 %"):
        page.keyboard.press(key)
        expect(page.locator("#queue-words")).to_contain_text(words)
    (find,) = review.finds().values()
    assert (find["verdict"], apart_m(type("Find", (), find)) < 1) == ("confirmed", True)
    page.click("#around")
    expect(page.locator("#place-words")).to_contain_text("3 pictures show")
    page.click("#thumbs button >> nth=0")
    expect(page.locator("#counter")).to_have_text("1 of 3")
    ring, box = page.locator(".ring.hint").bounding_box(), page.locator("#picture").bounding_box()
    assert 640 * (ring["x"] - box["x"]) / box["width"] == pytest.approx(pixels[0][0], abs=3)
    page.keyboard.press("End")
    expect(page.locator("#picture-fault")).to_contain_text("cannot be shown")
    page.wait_for_timeout(700)
    assert 2 not in review.do("progress")["looked"]


@pytest.mark.slow
def test_a_video_with_no_angles_steps_by_frame_and_can_be_marked(processes, page, tmp_path):
    subtitles = write(tmp_path, Truth(Flight("pass", seconds=3), 0)) / "DJI_0001.SRT"
    subtitles.write_text(re.sub(r"\[gb_yaw.*", "", subtitles.read_text()))
    (tmp_path / "boxes.jsonl").unlink()
    page.goto((review := Review(processes, tmp_path)).url)
    for key, frame in ("0", 0), ("ArrowRight", 1), ("PageDown", 20), ("ArrowLeft", 19):
        page.keyboard.press(key)
        expect(page.locator("#picture-name")).to_contain_text(f"frame {frame} of 30")
    for name, angles in ("somewhere", {}), ("there", {"#guess-down": "45", "#guess-heading": "90"}):
        click(page, 0.5, 0.5)
        expect(page.locator("#guess-why")).to_contain_text("angles were not recorded")
        expect(page.locator("#guess")).to_be_visible()
        for field, value in angles.items():
            page.fill(field, value)
        page.focus("#pin-name")
        mark(page, name)
        expect(detail(page, "Caution")).to_contain_text("guessed" if angles else "where the aircraft was")
    own, guessed = review.finds().values()
    assert 75_800 * (guessed["lon_deg"] - own["lon_deg"]) == pytest.approx(140, abs=15)
    assert 50 < guessed["ce90_m"] < 140 < own["ce90_m"]
    assert b"frame 19. This is where the aircraft was" in exported(page, "KML")
    click(page, 0.4, 0.6)
    expect(page.locator("#guess")).to_be_visible()
    expect(page.locator("#guess-heading")).to_have_value("")


@pytest.mark.slow
def test_marks_that_are_slow_to_place_hold_nothing_up_and_one_that_fails_is_said(processes, page, tmp_path):
    for second in 0, 30:
        photo(tmp_path / f"{second}.jpg", second)
    page.goto((review := Review(processes, tmp_path)).url)
    held = []
    page.route("**/review/*/mark", lambda route: held.append(route))
    for number, name in (1, "first"), (2, "second"), (2, "third"), (2, "lost"):
        expect(page.locator("#counter")).to_have_text(f"{number} of 2")
        click(page, 0.1 * len(held) + 0.3, 0.5)
        page.keyboard.type(name)
        page.keyboard.press("Enter")
        expect(page.locator("#link")).to_have_text("Saving a mark")
        page.keyboard.press("ArrowRight")
    until(lambda: page.wait_for_timeout(20) or len(held) == 4)
    held.pop().fulfill(json={"fault": "No find"})
    expect(page.locator("#warning")).to_contain_text('"lost" in 30.jpg was not made')
    page.keyboard.press("Control+z")
    for route in held:
        route.continue_()
    until(lambda: page.wait_for_timeout(20) or {f["name"] for f in review.finds().values()} == {"first", "second"})
    page.click("#finds .pick")
    expect(detail(page, "Caution")).to_contain_text("No other photo has checked")


@pytest.mark.slow
def test_two_fingers_zoom_on_a_phone_and_contrast_applies(processes, browser, tmp_path):
    photo(tmp_path / "a.jpg", size=(3200, 2400))
    with browser.new_context(viewport={"width": 390, "height": 800}, has_touch=True, is_mobile=True) as context:
        (page := context.new_page()).goto(Review(processes, tmp_path).url)
        expect(page.locator("#counter")).to_have_text("1 of 1")
        assert page.evaluate("document.documentElement.scrollWidth") == 390
        session = context.new_cdp_session(page)
        for kind, spread in ("touchStart", 15), *(("touchMove", px) for px in range(30, 190, 15)), ("touchEnd", 0):
            points = [{"x": 195 + side * spread, "y": 250, "id": side + 1} for side in (-1, 1)] * bool(spread)
            session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
            page.wait_for_timeout(50)
        page.wait_for_function("() => picture.naturalWidth === 3200 && picture.width > 1500", timeout=5000)
        expect(page.locator("#pin")).to_be_hidden()
        page.tap("summary:text('Contrast')")
        page.fill("#contrast", "2")
        expect(page.locator("#picture")).to_have_css("filter", re.compile(r"contrast\(4\)"))


def test_the_demo_has_a_picture_to_mark(processes, page):
    page.goto(address(process := processes.fusion("demo", "--port", 0)))
    expect(page.locator("#picture-name")).to_contain_text("Live", timeout=20_000)
    page.wait_for_timeout(1000)
    click(page, 0.9, 0.9)
    page.keyboard.type("my mitten")
    page.keyboard.press("Enter")
    expect(page.locator("#finds b", has_text=re.compile(r"^A\d+ my mitten$"))).to_have_count(1)
    until(lambda: "my mitten" in process.output())
    assert process.output().count("\n") < 24
