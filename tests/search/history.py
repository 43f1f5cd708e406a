"""One random history of a search, judged by the seven rules. It judges by what people did and saw, and by the truth."""

import itertools
import random
from dataclasses import dataclass

import msgspec
import pymap3d as pm

from fusion.mqtt.topics import topic_of
from fusion.results import Find, Searched
from fusion.search.document import key_of, mark_of
from fusion.search.words import Words, spoken
from tests.search.network import HOME, Base, Broker, Vehicle, Viewer

STEPS, FRAME_S = 60, 0.4


class Broken(AssertionError):
    def __init__(self, rule, what):
        super().__init__(f"rule {rule}: {what}")
        self.rule = rule


def require(holds, rule, *what):
    if not holds:
        raise Broken(rule, what)


def place_of(find):
    return complex(*pm.geodetic2ned(find.lat_deg, find.lon_deg, find.hae_m, *HOME)[:2])


def own_place(find, key):
    place = next(member.place for member in find.members if member.key == key)
    return complex(*pm.geodetic2ned(*place[:3], *HOME)[:2]) if place else place_of(find)


def standing(document, platform=None):
    return [f for f in document.finds.values() if f.state != "merged" and platform in (None, f.platform)]


def keys_of(find):
    return {member.key for member in find.members}


@dataclass
class Act:
    """What a person said, and the find as they saw it."""

    field: str
    value: str
    word_id: str
    find: Find
    lost: bool = False


class History:
    def __init__(self, seed):
        self.seed, self.rng, self.time, self.broker = seed, random.Random(seed), 1.78e9, Broker()
        self.acts, self.log, self.snapshots, self.apart = [], [], [{}], []
        self.last, self.callsigns, self.given, self.lost = {}, {}, {}, set()
        self.cleared, self.gone, self._columns = {}, {}, itertools.count()
        self.topics, self.held, self.known, self.first = {}, {}, {}, {}
        rng = self.rng
        self.scenes = [
            [
                [200 * k + rng.choice([0, 2, 2j, 12, -5j]) * (n > 0) + 3 * n * (n > 1), rng.choice(["rock", "person"])]
                for n in range(3)
            ]
            for k in range(2)
        ]
        self.vehicles = [Vehicle(self, name, complex(rng.gauss(0, 1), rng.gauss(0, 1))) for name in "abc"]
        self.base, self.viewers = Base(self, "fleet"), [Viewer(self, f"viewer-{k}") for k in range(2)]
        self.programs = [*self.vehicles, self.base]
        self.clients = [*self.programs, *self.viewers]

    def run(self):
        for client in self.clients:
            client.connect()
        weights = {self.look: 9, self.say: 14, self.carry: 16, self.toggle: 7, self.kill: 4, self.save: 4}
        weights |= {self.fill: 2, self.back_up: 2, self.restore: 2, self.clear: 1, self.sweep: 1, self.settle: 2}
        for step in self.rng.choices(list(weights), list(weights.values()), k=STEPS):
            self.time += 3.0
            self.log.append((step.__name__, step()))
            self.check_ghosts()
        for program in self.programs:
            program.full = False
            if not program.alive:
                program.start()
        for client in self.clients:
            client.up or client.connect()
        self.settle()
        self.judge()
        return self

    # What happens

    def look(self):
        """Up to three things that stand; or one that sets off, and stays where it was last seen."""
        rng, scene = self.rng, self.rng.choice(self.scenes)
        if not (vehicle := rng.choice(self.vehicles)).alive:
            return None
        things, began, walks = rng.sample(scene, rng.choice([1, 1, 2, 3])), self.time, rng.random() < 0.3
        things = [t for k, t in enumerate(things) if all(abs(t[0] - other[0]) > 1.5 for other in things[:k])]
        velocity, above = walks * 3.0 * 1j ** rng.randrange(4), things[0][0]
        things = things[:1] if walks else things
        for frame in range(16 if walks else 6):
            self.time += FRAME_S
            things[0][0] += velocity * FRAME_S * (frame > 2)
            vehicle.film(self.time, above, things)
        self.time += 20.0
        vehicle.rest(self.time)
        seen = [find for find in standing(vehicle.document) if find.time > began]
        require(len(seen) >= len(things), 4, "seen in one frame, and one find", things)
        self.apart += [(key_of(a), key_of(b)) for a, b in itertools.combinations(seen, 2) if len(seen) == len(things)]
        for place, label in things:
            hidden = [f for f in seen if f.verdict == "dismissed" and f.label == label and not walks]
            shown = [f for f in seen if f.verdict != "dismissed" and abs(place_of(f) - vehicle.offset - place) < 10]
            require(hidden or shown, 3, "not on the list", label, walks)
        return vehicle.name, things, walks

    def say(self):
        rng, client = self.rng, self.rng.choice([*self.viewers, *self.viewers, *self.vehicles])
        if not client.alive or (isinstance(client, Viewer) and not client.up) or not standing(client.document):
            return None
        find = rng.choice(standing(client.document))
        choices = [("verdict", value) for value in ("confirmed", "dismissed", "dismissed", "")]
        choices += [(field, f"{field} {len(self.acts)}.") for field in ("note", "name")]
        choices += [("split", rng.choice(sorted(keys_of(find))))] * 2 * (len(find.members) > 1)
        field, value = rng.choice(choices)
        words = spoken(find, {field: value}, client.name, self.time, f"n{len(self.acts)}")
        self.acts.append(Act(field, value, words.live[0].id if words.live else "", find))
        client.mark(mark_of(Words.of(find).join(words).shown_on(find), self.time))
        return client.name, key_of(find), find.callsign, field, value

    def carry(self, share=None):
        for client in self.rng.sample(self.clients, len(self.clients)):
            if client.alive:
                client.carry(self.rng, share or self.rng.random())
                client.work()

    def settle(self):
        for quiet in itertools.accumulate(itertools.repeat(0, 60), lambda n, _: self._is_quiet() * (n + 1), initial=0):
            if quiet == 2:
                return
            self.time += 3.0
            self.carry(1)
        require(False, 7, "the copies never stop talking")

    def _is_quiet(self):
        return not any(client.inbox or client.outbox for client in self.clients)

    def toggle(self):
        if (client := self.rng.choice(self.clients)).alive:
            self.destroy(client.cut) if client.up else client.connect()
        return client.name, client.up

    def kill(self):
        if (program := self.rng.choice(self.programs)).alive:
            self.destroy(program.kill)
        if self.rng.random() < 0.7:
            program.start()
            self.gone[program.name], self.held[program.name] = set(), set()
            self.rng.random() < 0.3 or program.connect()
        return program.name, program.alive, program.up

    def save(self):
        for program in self.programs:
            program.alive and program.save()

    def fill(self):
        program = self.rng.choice(self.programs)
        program.full = not program.full
        return program.name, program.full

    def back_up(self):
        self.snapshots.append(dict(self.broker.retained))

    def restore(self):
        def go_back():
            self.broker.retained, self.broker.generation = dict(self.rng.choice(self.snapshots)), len(self.log) + 1
            for client in self.clients:
                client.cut()

        self.destroy(go_back)
        for client in self.clients:
            client.alive and self.rng.random() < 0.8 and client.connect()
        return "broker"

    def clear(self):
        """Only where the disk has room."""
        if (program := self.rng.choice(self.programs)).full or not program.alive:
            return None
        for each in program.document.entries():
            if each.platform != "fleet":
                for gone in self.gone.values() if not self.is_ghost(each) else ():
                    gone.discard(name_of(each))  # it had outlived the last clear, and may be on its way
                said = {word.id for word in each.words} | set(each.replaced) if isinstance(each, Find) else set()
                known = self.known.get(name_of(each), set())
                self.known[name_of(each)] = None if program is not self.base or known is None else known | said
                unheard_s = 2.0 if program is self.base and isinstance(each, Find) else 1e9
                self.first.setdefault(name_of(each), each.time + unheard_s)
                self.cleared[name_of(each)] = max(self.cleared.get(name_of(each), 0), each.time + unheard_s)
        for key, find in self.last.items():  # the base takes a find to vouch for its vehicle's earlier ones
            heard = (
                f
                for f in program.document.finds.values()
                if (f.platform, f.search_id) == (find.platform, find.search_id)
            )
            if any(find.number < each.number for each in heard):
                self.cleared.setdefault(key, -1)
        program.clear()
        program.save()
        return program.name

    def sweep(self):
        if (vehicle := self.rng.choice(self.vehicles)).alive:
            vehicle.sweep(next(self._columns))
        return vehicle.name

    def destroy(self, mishap):
        """What was nowhere else is excused."""
        before = self.everything()
        mishap()
        after = self.everything()
        for act in self.acts:
            act.lost |= act.word_id.encode() in before and act.word_id.encode() not in after
        own = {topic for vehicle in self.vehicles for topic in (vehicle.lines if vehicle.alive else vehicle.disk)}
        self.lost |= {name for name, topic in self.topics.items() if topic not in own}

    def everything(self):
        copies = [list(c.document.finds.values()) for c in self.viewers]
        lines = [line for p in self.programs for line in (p.lines if p.alive else p.disk).values()]
        return b"".join([msgspec.json.encode(copies), *lines, *self.broker.retained.values()])

    # The rules

    def watch(self, author, message):
        """Every message, as its author gives it."""
        if isinstance(message, Find | Searched) and author is not self.base:
            self.topics[name_of(message)] = topic_of(message)
        if not isinstance(message, Find):
            return
        key, members = key_of(message), message.members
        require(self.callsigns.setdefault(key, message.callsign) == message.callsign, 5, "changed", key)
        given = self.given.setdefault((message.platform, message.search_id, message.callsign), key)
        require(given == key, 5, "given twice", message.callsign, given, key)
        require(members[0].callsign == message.callsign, 5, "not the first vehicle's", key)
        if (last := self.last.get(key)) and last.run_id == message.run_id and message.state != "merged":
            grew = keys_of(message) - keys_of(last) and author is not self.base
            require(not (grew and last.verdict == "dismissed" and last.state != "merged"), 4, "merged", key)
        self.last[key] = message

    def is_ghost(self, entry):
        """Not what was seen again, confirmed or annotated unknown to the base that cleared it."""
        if isinstance(entry, Find) and (known := self.known.get(name_of(entry))) is not None:
            kept = {act.word_id for act in self.acts if act.field == "note" or act.value == "confirmed"}
            if kept & {*entry.replaced, *(word.id for word in entry.words)} - known:
                return False
        return entry.time <= self.cleared.get(name_of(entry), -1)

    def check_ghosts(self):
        """What a copy has once given up never comes back to it."""
        for client in self.clients:
            held, gone = set(map(name_of, client.document.entries())), self.gone.setdefault(client.name, set())
            ghosts = {name_of(each) for each in client.document.entries() if self.is_ghost(each)}
            # A sighting between two clears at the base outlives the first, and may arrive before the second.
            between = {name_of(e) for e in client.document.entries() if e.time > self.first.get(name_of(e), 1e10)}
            require(not (back := ghosts & gone - between), 6, "came back", client.name, back)
            gone |= self.held.get(client.name, set()) - held
            self.held[client.name] = ghosts

    def judge(self):
        """A find or a tile that a mishap took from its own vehicle for good stays only in the copies that have it."""
        documents = {client.name: client.document for client in self.clients}
        mishaps, self.lost = self.lost, self.lost - {name_of(e) for v in self.vehicles for e in v.document.entries()}
        self.apart = [pair for pair in self.apart if mishaps.isdisjoint(pair)]
        for name, document in documents.items():
            require(not any(map(self.is_ghost, document.entries())), 6, "still there", name)
            for find in standing(document):
                if not keys_of(find) & self.lost:
                    self.judge_find(name, find)
        base = self.base.document
        for key, callsign in self.callsigns.items():
            if not (key.startswith("fleet/") or key in self.lost or key in self.cleared):
                for name, document in ((n, d) for n, d in documents.items() if n == key[0] or len(n) > 1):
                    require(document.survivor(key), 5, "leads nowhere", name, callsign)
        for platform in (*"abc", "fleet"):
            views = {n: summary(d, platform, self.lost) for n, d in documents.items() if n == platform or len(n) > 1}
            for name, view in views.items():
                require(view == views["fleet"], 7, platform, name, view ^ views["fleet"])
        parts = [part for find in standing(base, "fleet") for part in find.parts]
        require(sorted(parts) == sorted(key_of(f) for f in standing(base) if f.platform != "fleet"), 7, "parts", parts)
        for find in standing(base, "fleet"):
            split = any(word.field == "split" for word in find.words)  # each part then hides words of its own
            for part in map(base.finds.get, () if split else find.parts):
                require((part.verdict, part.note) == (find.verdict, find.note), 7, "words", key_of(part))
        unsure = {name.partition("/")[2] for name in self.lost}
        ground = {tile.tile for v in self.vehicles for tile in v.document.entries() if isinstance(tile, Searched)}
        for viewer in self.viewers:
            shown = {name for name, tiles in viewer.document.tiles.items() if "fleet" in tiles}
            require(shown - unsure == ground - unsure, 7, "ground", shown ^ ground)

    def judge_find(self, name, find):
        keys = keys_of(find)
        acts = [act for act in self.acts if keys & keys_of(act.find) and not act.lost]
        for act in acts:
            answers = (other for other in self.acts if other.field == act.field)
            if act.value and not any(word.id == act.word_id for other in answers for word in other.find.words):
                require(act.value != "confirmed" or find.verdict == "confirmed", 1, name, key_of(find), act.word_id)
                require(act.field != "note" or act.value in find.note, 2, name, key_of(find), act.value)
                require(act.field != "name" or act.value in Words.of(find).values("name"), 2, name, act.value)
            if act.field == "split" and act.value in keys:
                require(keys & keys_of(act.find) == {act.value}, 4, "split in vain", name, key_of(find), act.value)
        for pair in self.apart:
            require(not keys >= set(pair), 4, "seen in one frame", name, pair)
        for key in keys if find.verdict == "dismissed" else ():
            judged = (act.find for act in self.acts if act.value == "dismissed" and key in keys_of(act.find))
            same = (
                f.label == find.label and (f.moving or abs(own_place(f, key) - own_place(find, key)) < 10)
                for f in judged
            )
            require(any(same), 3, "dismissed unseen", name, key)


def name_of(entry):
    return f"{entry.platform}/{entry.tile}" if isinstance(entry, Searched) else key_of(entry)


def summary(document, platform, lost):
    finds = [find for find in standing(document, platform) if not keys_of(find) & lost]
    return {(f.callsign, f.name, f.note, f.verdict, f.lat_deg, *sorted(keys_of(f))) for f in finds}
