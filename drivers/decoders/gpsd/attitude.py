"""gpsd's ATT report, under the rules that the same device has in NMEA."""

from drivers.decoders.base import Settings
from drivers.decoders.gpsd.reports import Att
from drivers.decoders.nmea.attitude import COMPASS_SIGMA_DEG
from drivers.messages import Attitude, Event, unused

_ALARMS = {"C", "L", "P", "V"}  # M and O are only warnings
_RTK_FIXED = 3
_FLOAT_SIGMA_DEG = 20.0  # as for NMEA's float headings


def read_att(att: Att, time: float | None, device: str, settings: Settings) -> list[Event]:
    name, events = device or "the device", list[Event]()
    if _ALARMS & {att.mag_st, att.pitch_st, att.roll_st}:
        return [unused(f"{name} raises an alarm on its heading or tilt", "attitude")]
    yaw, sigma_yaw, sigma_tilt, degraded = att.heading, None, None, False
    # gpsd calls `heading` true, but puts a magnetic compass's reading there unchanged.
    if (yaw is None and att.mheading is not None) or (yaw is not None and (att.mag_st or att.mag_x is not None)):
        magnetic = att.heading if att.mheading is None else att.mheading
        if settings.declination_deg is None or magnetic is None:
            cause = f"the heading of {name} is magnetic and is not used; set declination_deg on the source"
            yaw, events = None, [unused(cause, "attitude")]
        else:
            yaw, sigma_yaw = (magnetic + settings.declination_deg) % 360, COMPASS_SIGMA_DEG
    pitch, roll = att.pitch, att.roll
    if att.baseline_status is not None:
        roll = roll or None  # two antennas measure none, and send 0
        if att.baseline_status != _RTK_FIXED:
            sigma_yaw, sigma_tilt, degraded = _FLOAT_SIGMA_DEG, _FLOAT_SIGMA_DEG, True
    if (pitch is None) != (roll is None):
        if settings.missing_tilt_deg:
            pitch, roll = pitch or 0.0, roll or 0.0
            sigma_tilt, degraded = max(sigma_tilt or 0.0, settings.missing_tilt_deg), True
        else:
            mend = "missing_tilt_deg on the source takes the other as 0, with that error"
            events.append(unused(f"{name} gives only one of pitch and roll; {mend}", "attitude"))
    if pitch is not None and roll is not None:
        tilt = pitch * settings.pitch_sign, roll * settings.roll_sign
        events.append(Attitude(yaw, *tilt, time, sigma_yaw, sigma_tilt, degraded, device))
    elif yaw is not None:
        events.append(Attitude(yaw, None, None, time, sigma_yaw, None, degraded, device))
    return events or [unused(f"{name} reports neither a heading nor a tilt", "attitude")]
