"""Vehicles, a fleet, viewers, their disks and a broker, with no I/O. Only the links and the disks are stand-ins."""

import itertools

import msgspec
import pymap3d as pm
import shapely

import fusion
from drivers.messages import Attitude, Gimbal, Observation, Position
from fusion.fleet.picture import Fleet
from fusion.mqtt.mirror import Mirror
from fusion.mqtt.subscriber import Repeats, read_message
from fusion.mqtt.topics import parts_of, topic_of
from fusion.results import Lasting, Mark, Removed, Search
from fusion.search.document import Document

HOME, HEIGHT_M, FOCAL_PX = (47.0, 11.0, 600.0), 100.0, 1000.0
CAMERA = {"size_px": [2001, 2001], "focal_px": [FOCAL_PX, FOCAL_PX], "gimbal": "earth"}
ERRORS = {"horizontal_m": 1.5, "yaw_deg": 0.3, "tilt_deg": 0.2, "constant": {}}
encode = msgspec.json.encode


class Broker:
    def __init__(self):
        self.retained, self.clients, self.generation = {}, [], 0

    def publish(self, topic, payload):
        self.retained[topic] = payload
        for client in self.clients:
            if client.up and client.wants(topic):
                client.inbox.append((topic, payload))


class Client:
    """What is under way is lost at a cut. `delivered` is what this connection may repeat."""

    def __init__(self, world, name):
        self.world, self.name, self.up, self.alive = world, name, False, True
        self.inbox, self.outbox, self.delivered = [], [], []
        world.broker.clients.append(self)

    def wants(self, topic):
        return True

    def cut(self):
        self.up, self.inbox, self.outbox, self.delivered = False, [], [], []

    def connect(self):
        self.up = True
        self.inbox = [pair for pair in self.world.broker.retained.items() if pair[1] and self.wants(pair[0])]

    def send(self, message):
        if self.up:
            self.outbox.append((topic_of(message), b"" if isinstance(message, Removed) else encode(message)))

    def carry(self, rng, share):
        """Some of what waits each way. Topics overtake each other, but for a vehicle's clear, and some come twice."""
        for queue, take in ((self.outbox, self.world.broker.publish), (self.inbox, self._deliver)):
            for _ in range(len(queue) if share == 1 else int(share * len(queue) + rng.random())):
                if queue:
                    heads = [topic for topic, _ in queue if topic.endswith("/search") and "/fleet/" not in topic]
                    topic = heads[0] if heads else rng.choice(queue)[0]
                    take(*queue.pop(next(k for k, pair in enumerate(queue) if pair[0] == topic)))
        if self.delivered and share < 1 and rng.random() < 0.3:
            topic, payload = rng.choice(self.delivered)
            last = next(each for there, each in reversed(self.delivered) if there == topic)
            same_run = payload and last and read_message(topic, payload).run_id == read_message(topic, last).run_id
            self.hear(topic, payload if same_run else last)

    def _deliver(self, topic, payload):
        self.delivered.append((topic, payload))
        self.hear(topic, payload)


class Viewer(Client):
    def __init__(self, world, name):
        super().__init__(world, name)
        self.document, self._repeats = Document(), Repeats()

    def connect(self):
        super().connect()
        self.document.reconnect()

    def hear(self, topic, payload):
        if message := self._repeats.read(topic, payload):
            self.document.put(message)

    def mark(self, mark):
        self.document.put(msgspec.structs.replace(mark))
        self.send(mark)

    def work(self):
        for mark in self.document.unposted(0.0) if self.up else ():
            self.send(mark)


class Program(Client):
    """A vehicle's or the fleet's. `lines` is its saved search as it should be, and `disk` as it is."""

    def __init__(self, world, name):
        super().__init__(world, name)
        self.disk, self.full, self._runs, self._left = {}, False, itertools.count(), None
        self.start()

    def start(self):
        self.alive, self.lines, self.lasting, self._left = True, dict(self.disk), {}, None
        self._mirror, self._repeats = Mirror(self.take_mark), Repeats()
        self.boot(f"{self.world.seed}-{self.name}-{next(self._runs)}")
        self.reserve(None, True)
        self.restore([msgspec.json.decode(line, type=Lasting) for line in self.disk.values()])

    def kill(self):
        self.cut()
        self.alive = False

    def save(self):
        self.disk = self.disk if self.full else dict(self.lines)

    def keep(self, messages):
        for message in messages:
            topic, held = topic_of(message), self.lines.get(topic_of(message))
            if (
                isinstance(message, Search)
                and held
                and (last := read_message(topic, held)).search_id == message.search_id
            ):
                message = msgspec.structs.replace(message, last_number=max(last.last_number, message.last_number))
            self.lines[topic] = encode(message)
            if isinstance(message, Removed):
                del self.lines[topic]

    def give(self, results):
        messages = [each for each in results if isinstance(each, Lasting | Removed)]
        self.keep(messages)
        for message in messages:
            self.world.watch(self, message)
            self.lasting[topic_of(message)] = message
            self.send(message)

    def number(self):
        while reservation := self.reservation():
            self.keep([reservation])
            self.save()
            self.reserve(reservation, not self.full)

    def connect(self):
        super().connect()
        own = {t: p for t, p in self.world.broker.retained.items() if p and parts_of(t)[0] == self.name}
        copy = [read_message(t, p) for t, p in own.items() if parts_of(t)[1] != "mark"]
        for message in self.lasting.values():
            self.send(message)
        if self._left != self.world.broker.generation:
            self.adopt(copy)
        self._left = self.world.broker.generation

    def hear(self, topic, payload):
        if parts_of(topic)[:2] == (self.name, "mark") and payload:
            self._mirror.put(read_message(topic, payload))
        elif message := self._repeats.read(topic, payload):
            self.take(message)


class Vehicle(Program):
    """`document` is its crew's map, and `offset` its GPS's error."""

    def __init__(self, world, name, offset):
        self.offset = offset
        self._config = fusion.make_config(
            platform={"id": name, "callsign": name.upper()}, camera={"eo": CAMERA}, errors=ERRORS
        )
        super().__init__(world, name)

    def wants(self, topic):
        return parts_of(topic)[:2] in ((self.name, "mark"), ("fleet", "search"))

    def boot(self, run_id):
        self.engine, self.document = fusion.Engine(self._config, run_id=run_id), Document()

    def give(self, results):
        super().give(results)
        for result in results:
            self.document.put(result)

    def restore(self, saved):
        self.give(self.engine.restore(saved))

    adopt = restore

    def take(self, message):
        self.restore([message])

    def take_mark(self, mark):
        self.give(self.engine.mark(mark))

    mark = take_mark

    def reservation(self):
        return self.engine.reservation()

    def reserve(self, reservation, saved):
        self.give(self.engine.reserve(reservation, saved))

    def clear(self):
        self.give(self.engine.clear())

    def work(self):
        self.number()

    def sweep(self, column):
        """Ground in a tile of its own."""
        west = 11.0 + 0.25 * column
        self.engine.mapper._swept().searched.add({0.1: shapely.box(west + 0.01, 47.01, west + 0.02, 47.02)})
        self.restore([])

    def film(self, time, above, things):
        """One frame, straight down. Places are north and east, as complex numbers."""
        eye = above + self.offset
        lat, lon, hae = map(float, pm.ned2geodetic(eye.real, eye.imag, -HEIGHT_M, *HOME))
        messages = [Position(time=time, lat_deg=lat, lon_deg=lon, hae_m=hae)]
        messages += [Attitude(time=time, yaw_deg=0.0, pitch_deg=0.0, roll_deg=0.0)]
        messages += [Gimbal(time=time, az_deg=0.0, el_deg=-90.0)]
        for place, label in things:
            pixel, range_m = (place - above) * FOCAL_PX / HEIGHT_M, abs(complex(abs(place - above), HEIGHT_M))
            messages.append(Observation(1000 + pixel.imag, 1000 - pixel.real, range_m, time=time, label=label))
        self.give(self.engine.put(time, *messages))
        self.number()

    def rest(self, time):
        self.give(self.engine.advance(time))
        self.number()


class Base(Program):
    def wants(self, topic):
        return parts_of(topic)[0] != "fleet" or parts_of(topic)[1] == "mark"

    def boot(self, run_id):
        self.fleet = Fleet(run_id)
        self.fleet.search.finds.on_heard, self.document = self.keep, self.fleet.search.document

    def connect(self):
        super().connect()
        self.document.reconnect()

    def restore(self, saved):
        self.fleet.search.restore(saved)

    def adopt(self, copy):
        self.fleet.search.adopt(copy)

    def take(self, message):
        self.fleet.put(message, self.world.time)

    take_mark = take

    def reservation(self):
        return self.fleet.search.author.reservation(self.fleet.time)

    def reserve(self, reservation, saved):
        self.fleet.search.author.reserve(reservation, saved)

    def clear(self):
        self.fleet.clear()
        self.work()

    def work(self):
        self.give(self.fleet.flush(self.world.time))
        if self.reservation():
            self.number()
            self.give(self.fleet.flush(self.world.time))
        for mark in self.document.unposted(0.0) if self.up else ():
            if isinstance(mark, Mark) and mark.platform != "fleet":
                self.send(mark)
