"""`fusion check --listen`: what each source really sends, and what is still missing for a fix."""

import asyncio
import contextlib
import math

from msgspec.structs import replace

from drivers.decoders import make_decoder
from drivers.extras import MissingExtra
from drivers.links.address import parse_address
from drivers.links.link import Link
from drivers.links.secrets import redact
from drivers.messages import Problem
from drivers.pictures.receiver import Receiver
from drivers.sniff import sniff
from fusion.alignment.intake import Intake
from fusion.config import Config
from fusion.config.schema import Source
from fusion.engine import Engine
from fusion.exports.summary import Summary
from fusion.live.vehicle import Live
from fusion.playback.plan import Plan
from fusion.playback.replay import Replay
from fusion.results import REASONS

BAUD_RATES = (115_200, 9600, 4800, 38_400, 57_600, 19_200, 230_400, 460_800, 921_600)
_PROBE_S = 1.1  # most receivers speak once a second


async def listen(config: Config, seconds: float, stop: asyncio.Event) -> list[str]:
    """Nothing is published or recorded."""
    summary, over = Summary(), asyncio.Event()
    live = Live(replace(config, mqtt=None, base=None, record=None, cot=None), over, summary)
    running = asyncio.create_task(live.run())
    await live.ready.wait()
    began = asyncio.get_running_loop().time()
    video_lines = await _watch(live, seconds, stop)
    seconds = asyncio.get_running_loop().time() - began
    over.set()
    await running
    if live.video:
        await asyncio.to_thread(live.video.close, 1.0)
    lines, intakes = [], live.session.engine.intakes
    for name, source in config.source.items():
        lines.append(f"{name}: {redact(source.url)} ({source.protocol})")
        intake, fault = intakes.get(name), live.watches[name].fault
        lines += [f"  the link is down: {fault}"] if fault else []
        if intake and intake.sample:
            lines += _describe(intake, seconds) + await _advise(source, intake, stop)
        elif not fault:
            lines.append("  silent: no bytes came")
    return lines + video_lines + _verdict(live.session.engine, summary)


async def _watch(live: Live, seconds: float, stop: asyncio.Event) -> list[str]:
    """Waits, with the video open if there is one, and then says what came of it."""
    video = live.config.video
    lines = [f"video: {redact(video.url)}"] if video else []
    try:
        if video:
            live.video = Receiver(video.url, live.sensor_time, video.delay_s)
            live.video.start()
    except MissingExtra as error:
        lines.append(f"  {error}")
    with contextlib.suppress(TimeoutError):
        await asyncio.wait_for(stop.wait(), seconds)
    if live.video and (newest := live.video.newest):
        size, rate_hz = f"{newest.picture.width} × {newest.picture.height}", 1 / (newest.interval_s or math.inf)
        lines.append(f"  {f'frames of {size}':<32}{live.video.frames:>7}{rate_hz:>9.1f} Hz")
        lines.append(f"  dated by {'its KLV' if newest.by_klv else 'their arrival, less video.delay_s'}")
    if live.video and (why := live.video.why_not_live()):
        lines.append(f"  {'the link is down' if live.video.fault else 'silent'}: {why}")
    return lines


def read_files(plan: Plan) -> list[str]:
    """The same, for a config whose sources are files."""
    replay, lines = Replay(plan, vision=False), []
    for results in replay.batches():
        replay.summary.count(results)
    for intake in replay.intakes:
        lines += [f"{intake.name}: {intake.label} ({intake.protocol})", *_describe(intake, intake.tally.span_s or 1.0)]
    return lines + _verdict(replay.engine, replay.summary)


def _describe(intake: Intake, seconds: float) -> list[str]:
    problems, offset_s = intake.tally.problems, intake.offset.value
    lines = [f"  {kind:<32}{count:>7}{count / seconds:>9.1f} Hz" for kind, count in intake.decoder.kinds.most_common()]
    others = f"malformed: {problems['malformed']}; over a limit: {problems['limit']}"
    lines.append(f"  checksum failures: {problems['checksum']}; {others}")
    lines += [f"  {count} not used: {cause}" for cause, count in intake.tally.unused.most_common()]
    lines += [f"  last problem: {intake.tally.last_problem}"] if intake.tally.last_problem else []
    if offset_s is not None:
        lines.append(f"  clock offset: {offset_s:+.3f} s (its time minus this computer's at arrival)")
    return lines


async def _advise(source: Source, intake: Intake, stop: asyncio.Event) -> list[str]:
    if intake.decoder.kinds:
        return []
    if (found := sniff(intake.sample)) and found.protocol != source.protocol:
        return [f'  this looks like another protocol; set protocol = "{found.protocol}"']
    address = parse_address(source.url)
    if address.scheme != "serial" or found:
        return [] if found else [f"  nothing was understood; it begins {intake.sample[:40]!r}"]
    for baud in BAUD_RATES:
        url = f"serial://{address.path}?baud={baud}"
        if baud != address.baud and not stop.is_set() and await _understood(url, source):
            return [f'  noise at {address.baud} baud, but good messages at {baud}; set url = "{url}"']
    return [f"  noise at every usual baud rate ({', '.join(map(str, BAUD_RATES))}); check the wiring and signal levels"]


async def _understood(url: str, source: Source) -> bool:
    decoder = make_decoder(source.protocol or "nmea", source)
    events: list[object] = []
    link = Link(
        url, lambda data: events.extend(decoder.feed(data, 0.0)), requests=decoder.REQUESTS, asker=decoder.asker()
    )
    with contextlib.suppress(TimeoutError):
        await asyncio.wait_for(link.run(), _PROBE_S)
    await asyncio.sleep(0.05)  # the port closes a moment later
    return decoder.kinds.total() > sum(isinstance(event, Problem) and event.kind == "checksum" for event in events)


def _verdict(engine: Engine, summary: Summary) -> list[str]:
    config = engine.config
    if summary.fixes:
        lines = [f"Nothing is missing: {summary.fixes.total()} fixes, {summary.rejections.total()} rejected."]
    else:
        heard = engine.heard()
        heard |= {"sighting"} if summary.rejections else set()
        kinds = {camera.gimbal for camera in config.camera.values()} or {"body"}
        needed = {
            "position": "a valid position",
            "height": "a height (a 3D fix, or platform.assumed_msl_m)" if config.platform.assumed_msl_m is None else "",
            "heading": "a true heading (attitude)" if kinds != {"earth"} else "",
            "tilt": "pitch and roll (attitude)" if kinds & {"body", "none"} else "",
            "gimbal": "gimbal angles" if kinds != {"none"} else "",
            "sighting": "a sighting (an observation or a range)",
        }
        missing = [words for part, words in needed.items() if words and part not in heard]
        lines = [f"Missing for a fix: {'; '.join(missing)}." if missing else "Every kind of message came, but no fix."]
    return lines + [
        f"  {n} × {reason}: {REASONS[reason]} ({summary.examples[reason]})" for reason, n in summary.rejections.items()
    ]
