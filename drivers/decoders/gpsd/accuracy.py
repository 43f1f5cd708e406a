"""What a receiver's heights and errors are worth, once gpsd has mixed its own guesses in with them.

gpsd marks none of its guesses, so they are told by their digits. Its constants are in `gpsd_error_model`.
"""

import math
from collections import deque

from drivers.decoders.gpsd.reports import Gst, Tpv
from drivers.decoders.nmea.epoch import DEAD_RECKONING, Epoch

QUALITY_BY_STATUS = {0: 1, 1: 1, 2: 2, 3: 4, 4: 5, 5: DEAD_RECKONING, 6: 1, 9: 3}
"""GGA's fix quality. Status 6 is satellites aided by dead reckoning. 7, surveyed, and 8, simulated, measure nothing."""

SAME_EPOCH_S = 0.0099  # gpsd's own limit
_UERE_M, _DGPS_UERE_M = 19.0, 4.75  # gpsd's eph is HDOP times the second at status 2, and the first at any other
_LEAST_HDOP = 0.3  # assumed: no sky gives less, so a smaller eph is the receiver's
_OWN_EPOCHS = 5  # a receiver's own eph, in millimetres, looks like gpsd's once in 190, and seldom five times running
_SIGMAS_95 = 1.96
_GST_LIFE_S = 10.0
_LARGEST_M = 1e6


class Errors:
    """GST's, else the receiver's own eph and epv, else those that the same fix has in NMEA.

    The receiver's own have no stated confidence. They are taken as one sigma, the widest of their usual meanings.
    """

    def __init__(self) -> None:
        self.hdop: float | None = None
        self._epochs = deque[tuple[float, int]](maxlen=2)
        """Their times and qualities. A GST may come before or after its epoch's position is given."""
        self._gsts = deque[tuple[float, Gst]](maxlen=2)
        self._gst: tuple[float, int, Gst] | None = None
        self._own_for = 0

    def read_gst(self, gst: Gst, time: float) -> None:
        if gst.lat and gst.lon:
            self._gsts.append((time, gst))

    def sigmas_m(self, tpv: Tpv, time: float) -> tuple[float, float]:
        """On each level axis, and on the vertical. Call it once for each epoch."""
        quality, hdop = QUALITY_BY_STATUS[tpv.status], self._hdop_in(tpv)
        self._own_for = _OWN_EPOCHS if tpv.eph and hdop is None else max(self._own_for - 1, 0)
        usual = Epoch(None, quality=quality, hdop=(None if self._own_for else hdop) or self.hdop).errors_m()
        assert usual
        if gst := self._gst_for(time, quality):
            level, upright = _per_axis(gst.lat, gst.lon), gst.alt
        elif tpv.eph and self._own_for:
            level, upright = tpv.eph, tpv.epv
            if quality == DEAD_RECKONING:  # the figure may be left from the last real fix
                level, upright = max(level, usual[0]), max(upright or 0.0, usual[1])
        elif tpv.eph:
            level, upright = usual
        else:  # older releases have no eph, and give these at 95 %
            level = max(_per_axis(tpv.epx, tpv.epy) / _SIGMAS_95, usual[0])
            upright = max((tpv.epv or 2 * level * _SIGMAS_95) / _SIGMAS_95, usual[1])
        return min(level, _LARGEST_M), min(upright or 2 * level, _LARGEST_M)

    def _gst_for(self, time: float, quality: int) -> Gst | None:
        """It holds only while its epoch's quality does: an RTK fix's centimetres must not outlast it."""
        self._epochs.append((time, quality))
        for at, own in self._epochs:
            for stamp, gst in self._gsts:
                if abs(stamp - at) <= SAME_EPOCH_S:
                    self._gst = at, own, gst
        fresh = self._gst and abs(time - self._gst[0]) <= _GST_LIFE_S and quality == self._gst[1]
        return self._gst[2] if self._gst and fresh else None

    def _hdop_in(self, tpv: Tpv) -> float | None:
        """The HDOP that gpsd made this eph from, if it did: one of two decimals, or the sky's."""
        uere_m = _DGPS_UERE_M if tpv.status == 2 else _UERE_M
        hdop = (tpv.eph or 0.0) / uere_m
        fits = abs(hdop - round(hdop, 2)) * uere_m < 0.0006 or abs(hdop - (self.hdop or 0.0)) < 0.006
        return hdop if fits and hdop >= _LEAST_HDOP else None


class Geoid:
    """Tells whether altHAE is the receiver's, or its altMSL plus gpsd's 5° table, which is up to 12 m off.

    gpsd prints tenths of a millimetre. The table's sum fills that digit, and a receiver fills it in both or neither.
    """

    def __init__(self) -> None:
        self._fine_hae = self._fine_msl = False

    def is_known(self, hae_m: float, msl_m: float) -> bool:
        """A separation of exactly 0 is how some say that they know none."""
        self._fine_hae |= round(hae_m, 3) != hae_m
        self._fine_msl |= round(msl_m, 3) != msl_m
        return hae_m != msl_m and (self._fine_msl or not self._fine_hae)


def _per_axis(one_m: float | None, other_m: float | None) -> float:
    return math.hypot(one_m or 0.0, other_m or 0.0) / math.sqrt(2)
