"""What an earlier run learned of the constants, joined with what this one learns, for as long as the two agree.

It is held as a measurement of the constants, z = H c + unit noise, which turns their prior into the aged estimate.
The window is solved without it. So a wrong calibration cannot make posts seem to move, and the window is a witness
that owes it nothing.
"""

import logging
import math

import numpy as np

from fusion.adjustment.ageing import age_s, correlations, distance_m
from fusion.adjustment.findings import name_of, warnings_of
from fusion.adjustment.hypotheses import Mask
from fusion.adjustment.learned import FORMAT_VERSION, Learned, Moment, equipment_of, site_of
from fusion.adjustment.priors import BLUNDERS, Priors, by_slot
from fusion.alignment.jumps import Jump
from fusion.config import Config
from fusion.geodesy.evaluate import Array
from fusion.geolocation.corrections import ASPECT, DRIFT
from fusion.tracking.existence import probability

log = logging.getLogger("fusion")

_CHANGES = by_slot(heading=3.0, height=6.0, boresight=2.0, mount=2.0, time=0.12, focal=4.0, ranges=2.0)
"""One sigma of a change between runs: another draw from the default prior, or a bump of 2°. Assumed."""
_CHANGES[ASPECT] = 0.02
_CHANGED = 0.1  # assumed: one constant has changed at one start in ten; so thin a tail hardly moves a 90 % bound
_DROP_LOG_ODDS = math.log(40.0)  # as for trusting landmarks
_AGAIN_S, _AGAIN_M = 60.0, 250.0  # within these, ageing takes about a hundredth of a prior's variance, or less
_SPOOF_S = 1800.0  # assumed: spoofing outlasts a change of battery
_CLEAR_SIGMAS = 2.0  # a constant that was only one of several suspects is nearer to zero than this
_LEAST_SHARE = 1e-6  # of a prior's variance; it keeps the measurement finite


class Carryover:
    """`learned` is what the next run should begin with; it is replaced and never changed, so any thread may read it."""

    def __init__(self, config: Config, priors: Priors) -> None:
        self.learned: Learned | None = None
        self.muted = False
        self.warnings: dict[str, str] = {}
        """Of the blunders that were carried over."""
        self._enabled, self._equipment, self._site = config.adjustment.enabled, equipment_of(config), site_of(config)
        self._priors, self._blunder_sigmas = priors, priors.for_each_camera(BLUNDERS)
        size = len(self._blunder_sigmas)
        self._places = {name_of(index, priors.cameras): index for index in range(DRIFT.stop, size)}
        self._held: Learned | None = None
        self._now: Moment | None = None
        self._aged_to: Moment | None = None
        self._design: Array = np.zeros((0, size))
        self._measured: Array = np.zeros(0)
        self._sigmas: Array = np.zeros(size)
        self._doubt = 0.0
        self.jump: Jump | None = None
        """The fault of the GPS that is to be handed on."""
        self._recalled: Learned | None = None

    def recall(self, learned: Learned) -> None:
        """It takes effect at the next position, which tells how old and how far off it is."""
        if not self._enabled:
            return
        ours, theirs = self._equipment, learned.equipment
        changed = [f"[{name}]" for name in sorted(ours | theirs) if ours.get(name) != theirs.get(name)]
        if changed or not self._places.keys() >= set(learned.names):
            self._note(logging.WARNING, f"is dropped, as {' and '.join(changed) or 'the config'} changed")
        else:
            self._held, self._aged_to, self._recalled = learned, None, learned

    def take_jump(self) -> Jump | None:
        """Once: the last run's fault of the GPS, if that run ended lately."""
        recalled, self._recalled = self._recalled, None
        if not (recalled and recalled.gps_fault and self._now):
            return None
        (onset, north_m, east_m), passed_s = recalled.gps_fault, age_s(recalled.moment, self._now)
        return Jump(onset, (north_m, east_m, 0.0), rough=True) if passed_s is not None and passed_s < _SPOOF_S else None

    def move_to(self, now: Moment) -> bool:
        """Whether what is carried over has changed by it."""
        last, self._now = self._aged_to, now
        if not (held := self._held) or (last and _is_close(last, now)):
            return False
        passed_s = age_s(held.moment, now)
        if not last or (passed_s is None) != (age_s(held.moment, last) is None):
            when = "its age is unknown, so little of it counts" if passed_s is None else f"{passed_s / 60:.0f} min old"
            self._note(logging.INFO, f"is taken up from {distance_m(held.moment, now) / 1000:.1f} km away; {when}")
        self._aged_to, kept = now, correlations(held, now, held.site == self._site)
        places, (mean, covariance) = [self._places[name] for name in held.names], held.scaled()
        shares, axes = np.linalg.eigh((np.eye(len(kept)) - covariance) * np.outer(kept, kept))
        shares, axes = np.minimum(shares[shares > _LEAST_SHARE], 1 - _LEAST_SHARE), axes.T[shares > _LEAST_SHARE]
        self._design = np.zeros((len(shares), len(self._sigmas)))
        self._design[:, places] = np.sqrt(shares / (1 - shares))[:, None] * axes * (kept > 0) / held.prior_sigmas
        self._measured = axes @ (kept * mean) / np.sqrt(shares * (1 - shares))
        self._sigmas[places], blunders = held.prior_sigmas, np.zeros(len(self._sigmas), dtype=bool)
        blunders[places] = np.array(held.blunders) & (kept > 0)
        self._priors.suspect(blunders)
        self.warnings = self._warnings_of(blunders)
        return True

    def check(self, mean: Array, covariance: Array, proven: bool) -> None:
        """Weigh it against the window's own solution. Landmarks that are in doubt can suspend it, but not end it.

        Each rival hypothesis is that one constant has changed: Baarda's test of the innovation, as a Bayes factor.
        """
        if not len(self._measured):
            return
        design, tested = self._design, np.flatnonzero(self._design.any(axis=0))
        changes = design[:, tested] * self._priors.for_each_camera(_CHANGES)[tested]
        weighted = np.linalg.solve(self._innovation_covariance(self._filled(covariance)), changes)
        widening = 1 + np.vecdot(changes.T, weighted.T)
        log_factors = 0.5 * (((self._measured - design @ mean) @ weighted) ** 2 / widening - np.log(widening))
        log_odds = float(np.logaddexp.reduce(log_factors)) + math.log(_CHANGED / (1 - _CHANGED) / len(tested))
        self._doubt = max(probability(log_odds) - _CHANGED, 0.0) / (1 - _CHANGED)
        if proven and log_odds > _DROP_LOG_ODDS:
            name = name_of(int(tested[log_factors.argmax()]), self._priors.cameras)
            self._note(logging.WARNING, f"is dropped, as the sightings disagree with it, most of all with {name}")
            self._held, self._design, self._measured, self.warnings = None, design[:0], np.zeros(0), {}
            self._priors.suspect(np.zeros_like(self._priors.suspected))

    def joined(self, mean: Array, covariance: Array) -> tuple[Array, Array]:
        """An estimate that owes it nothing, mixed by the doubt with that estimate's Kalman update."""
        if not len(self._measured):
            return mean, covariance
        covariance, doubt = self._filled(covariance), self._doubt
        cross = self._design @ covariance
        gain = np.linalg.solve(self._innovation_covariance(covariance), cross).T
        step = gain @ (self._measured - self._design @ mean)
        covariance = covariance - (1 - doubt) * (gain @ cross - doubt * np.outer(step, step))
        return mean + (1 - doubt) * step, (covariance + covariance.T) / 2

    def joined_cross(self, cross: Array, covariance: Array) -> Array:
        """That estimate's covariance with other unknowns, after the same update."""
        if not len(self._measured):
            return cross
        covariance = self._filled(covariance)
        through = np.linalg.solve(self._innovation_covariance(covariance), self._design @ cross)
        joined: Array = cross - (1 - self._doubt) * covariance @ self._design.T @ through
        return joined

    def keep(self, mean: Array, covariance: Array, sigmas: Array, blunders: Mask, trusted: bool) -> None:
        """Make `learned` of a `trusted` solution, or else of the memory: trust that is withdrawn is not handed on.

        `sigmas` and `blunders` make the prior from which it was reached.
        """
        if not (self._now and (trusted or self.learned or (self._aged_to and not self._held))):
            return
        scales = np.hypot(sigmas, self._blunder_sigmas * blunders)
        scales = np.where(scales > 0, scales, self._sigmas * bool(len(self._measured)))
        places = {name: index for name, index in self._places.items() if scales[index]}
        if not (used := list(places.values())):
            return
        mean, covariance = self.joined(mean, covariance)
        self.learned = Learned(
            format_version=FORMAT_VERSION,
            equipment=self._equipment,
            site=self._site,
            moment=self.learned.moment if self.learned and not trusted else self._now,
            names=list(places),
            mean=mean[used].tolist(),
            covariance=covariance[np.ix_(used, used)].tolist(),
            prior_sigmas=scales[used].tolist(),
            blunders=(blunders | self._priors.suspected)[used].tolist(),
            gps_fault=self.jump and (self.jump.time, *self.jump.ned_m[:2]),
        )

    def _note(self, level: int, text: str) -> None:
        if not self.muted:
            log.log(level, "the last run's calibration %s", text, extra={"topic": "carryover"})

    def _warnings_of(self, blunders: Mask) -> dict[str, str]:
        """Under its wide prior the window no longer calls a blunder one, and it is still to be mended."""
        mean, covariance = self.joined(np.zeros_like(self._sigmas), np.diag(self._sigmas**2))
        usual = np.sqrt(np.maximum(self._sigmas**2 - self._blunder_sigmas**2 * blunders, 0.0))
        clear = blunders & (mean**2 > _CLEAR_SIGMAS**2 * covariance.diagonal())
        return warnings_of(self._priors.cameras, mean * clear, covariance, usual, clear, np.zeros_like(clear), False)

    def _filled(self, covariance: Array) -> Array:
        """A constant that has no prior yet, because no pose has given one, has the last run's."""
        missing: Array = np.diag(self._sigmas**2 * (covariance.diagonal() == 0))
        return covariance + missing

    def _innovation_covariance(self, covariance: Array) -> Array:
        of_estimate: Array = self._design @ covariance @ self._design.T
        return of_estimate + np.eye(len(self._design))


def _is_close(one: Moment, other: Moment) -> bool:
    if one.time is None or other.time is None:
        return one.time == other.time and distance_m(one, other) < _AGAIN_M
    return abs(one.time - other.time) < _AGAIN_S and distance_m(one, other) < _AGAIN_M
