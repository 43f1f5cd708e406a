"""What a run amounted to."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from fusion.exports.search import FinalState, area_words
from fusion.results import REASONS, Adjustment, Candidate, Find, Fix, Platform, Rejected, Result, Track


@dataclass(slots=True)
class SourceSummary:
    """`gaps` are (from, to) in sensor time."""

    name: str
    protocol: str
    messages: int
    problems: Counter[str]
    kinds: Counter[str]
    span_s: float
    last_time: float
    gaps: list[tuple[float, float]]
    unused: Counter[str] = field(default_factory=Counter)


@dataclass(slots=True)
class Summary:
    sources: list[SourceSummary] = field(default_factory=list)
    positions: int = 0
    fixes: Counter[str] = field(default_factory=Counter)
    tracks: int = 0
    rejections: Counter[str] = field(default_factory=Counter)
    examples: dict[str, str] = field(default_factory=dict)
    dropped: Counter[str] = field(default_factory=Counter)
    adjustment: Adjustment | None = None
    search: FinalState = field(default_factory=FinalState)
    crop: Callable[[Find | Candidate], bytes | None] = lambda find: None
    """A small JPEG of a find, where there are pictures."""
    pictures: list[str] = field(default_factory=list)
    """What was found among the files, and then a line on each aircraft, lack and assumption."""
    vision: list[str] = field(default_factory=list)
    """What the tie points of the pictures gave."""
    review: str = ""
    """What reviewers have looked at."""
    _open: set[str] = field(default_factory=set)

    def uncounted(self) -> "Summary":
        """A copy with all that does not come from counting results."""
        kept = ("sources", "dropped", "adjustment", "crop", "pictures", "vision", "review")
        return Summary(**{name: getattr(self, name) for name in kept})

    def count(self, results: Iterable[Result]) -> None:
        for result in results:
            if isinstance(result, Track):
                if result.state == "ended":
                    self._open.discard(result.track_id)
                elif result.track_id not in self._open:
                    self._open.add(result.track_id)
                    self.tracks += 1
            elif isinstance(result, Fix):
                self.fixes[result.method] += 1
            elif isinstance(result, Platform):
                self.positions += 1
            elif isinstance(result, Rejected):
                self.rejections[result.reason] += 1
                self.examples.setdefault(result.reason, result.detail)
            else:
                self.search.add((result,))

    def lines(self) -> list[str]:
        lines = [f"{'  ' if number else 'Pictures       '}{line}" for number, line in enumerate(self.pictures)]
        lines.append(f"Messages read  {sum(source.messages for source in self.sources)}")
        for source in self.sources:
            unusable = f"; unusable: {_tally(source.problems)}" if source.problems else ""
            lines.append(f"  {source.name} ({source.protocol}): {source.messages}{unusable}")
            lines += [f"    {count} not used: {cause}" for cause, count in source.unused.most_common()]
        lines.append(f"Positions      {self.positions}")
        lines.append(f"Fixes          {self.fixes.total()}" + (f" ({_tally(self.fixes)})" if self.fixes else ""))
        lines += [f"Tracks         {self.tracks}", f"Rejected       {self.rejections.total()}"]
        for reason, count in self.rejections.most_common():
            lines.append(f"  {reason}: {count}. {REASONS[reason]}. First: {self.examples[reason]}")
        lines += self._search_lines()
        lines += [f"Review         {self.review}"] * bool(self.review)
        lines += [f"Vision         {line}" for line in self.vision]
        lines += [f"Warning        {warning}" for warning in (self.adjustment.warnings if self.adjustment else ())]
        return lines + ([f"Left out       {_tally(+self.dropped)}"] if +self.dropped else [])

    @property
    def looked_at(self) -> str:
        """The count of `review`, without the paths that follow it."""
        return self.review.partition(";")[0]

    def ground_name(self, size: str) -> str:
        """With a review it is known that what was photographed may not have been looked at, so it is not "searched"."""
        return f"Photographed, {size}; {self.looked_at}" if self.review else f"Searched, {size}"

    def fleet_lines(self) -> list[str]:
        """A fleet reads no sensors, and makes no fixes."""
        return [f"Tracks         {self.tracks}", *self._search_lines()]

    def _search_lines(self) -> list[str]:
        search, lines = self.search, [f"Finds          {len(self.search.finds())}"]
        if count := search.candidate_count:
            lines.append(f"Candidates     {count}, in too few photos to be finds; --out FILE.html shows each")
        if area_m2 := search.area_m2():
            level = ", on ground that is taken to be level with the take-off; --terrain gives the real one"
            lines.append(f"Searched       {area_words(area_m2)}{level * search.assumed_ground}")
        return lines


def _tally(counts: Counter[str]) -> str:
    return ", ".join(f"{count} {name.replace('_', ' ')}" for name, count in counts.most_common())
