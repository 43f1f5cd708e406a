import asyncio
import contextlib

import msgspec

import fusion
from fusion.mqtt.subscriber import Repeats
from tests.parts import ROOT

TRACKS = [
    result
    for result in fusion.replay(ROOT / "replay_data/circling")
    if isinstance(result, fusion.Track) and result.track_id.endswith("-1")
]
TOPIC = f"fusion/v1/sim-1/track/{TRACKS[0].track_id}"


def test_the_client_reconnects_and_drops_repeats(broker):
    async def run():
        sender, got = broker.subscriber().client, []

        async def send(*payloads):
            for payload in payloads:
                sender.publish(
                    TOPIC, payload if isinstance(payload, bytes) else msgspec.json.encode(payload), 1, retain=True
                )

        async with asyncio.timeout(30), contextlib.aclosing(fusion.subscribe(broker.url)) as tracks:
            await send(TRACKS[0])
            got.append(await anext(tracks))
            await send(TRACKS[0], b"not ours", TRACKS[2], TRACKS[1], TRACKS[3])
            got += [await anext(tracks), await anext(tracks)]
            broker.stop()
            broker.start()
            await send(TRACKS[4])
            got.append(await anext(tracks))
            await send(b"")
            got.append(await anext(tracks))
        return got

    assert asyncio.run(run()) == [TRACKS[0], *TRACKS[2:5], msgspec.structs.replace(TRACKS[4], state="ended")]


def test_a_backlogs_fixes_are_new_once_whatever_their_order():
    fixes = [result for result in fusion.replay(ROOT / "replay_data/circling") if isinstance(result, fusion.Fix)][:3]
    repeats = Repeats()
    read = [repeats.read("fusion/v1/sim-1/fix", msgspec.json.encode(fixes[index])) for index in (2, 0, 1, 0, 2)]
    assert read == [fixes[2], fixes[0], fixes[1], None, None]
