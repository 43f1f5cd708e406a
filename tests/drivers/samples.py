"""Device bytes, built here from the formats' descriptions."""

import binascii
import json
import math
import struct

from pymavlink.dialects.v20 import common

from tests.scenes import sentence, ypr

KLV_KEY = bytes.fromhex("060e2b34020b01010e01030101000000")


def gga(
    time="120000.00",
    place="4730.0000,N,01115.0000,E",
    quality=1,
    satellites="09",
    hdop=1.0,
    altitude=820.0,
    separation=-31.0,
):
    return sentence(f"GPGGA,{time},{place},{quality},{satellites},{hdop},{altitude},M,{separation},M,,")


def rmc(time="120000.00", date="140326", status="A", place="4730.0000,N,01115.0000,E", mode="A"):
    return sentence(f"GPRMC,{time},{status},{place},0.0,0.0,{date},,,{mode}")


def unsigned(value, low, high, size):
    return round((value - low) / (high - low) * (256**size - 1)).to_bytes(size)


def signed(value, high, size):
    return round(value / high * (2 ** (8 * size - 1) - 1)).to_bytes(size, signed=True)


def klv(time=1773483600.0, changes=()):
    """Over 47° N 11° E at 2000 m, heading 70, looking 30° right and 45° down at 1000 m."""
    tags = {
        2: round(time * 1e6).to_bytes(8),
        3: b"mission" * 20,
        5: unsigned(70, 0, 360, 2),
        6: signed(0, 20, 2),
        7: signed(0, 50, 2),
    }
    tags |= {
        13: signed(47, 90, 4),
        14: signed(11, 180, 4),
        15: unsigned(2000, -900, 19000, 2),
        16: unsigned(10, 0, 180, 2),
    }
    tags |= {18: unsigned(30, 0, 360, 4), 19: signed(-45, 180, 4), 20: bytes(4), 21: unsigned(1000, 0, 5e6, 4)}
    tags |= {23: signed(5, 90, 4), 24: signed(5, 180, 4)} | dict(changes)

    def length(count):
        return bytes([count]) if count < 128 else b"\x82" + count.to_bytes(2)

    body = (
        b"".join(
            bytes([0x81, tag - 128] if tag > 127 else [tag]) + length(len(value)) + value
            for tag, value in tags.items()
            if value is not None
        )
        + b"\x01\x02"
    )
    packet = KLV_KEY + length(len(body) + 2) + body
    return packet + (sum(byte << 8 * ((i + 1) % 2) for i, byte in enumerate(packet)) % 65536).to_bytes(2)


def transport_stream(packets):
    """Each KLV packet as a PES on one stream, with video between them."""
    stream = b""
    for packet in packets:
        pes = b"\0\0\1\xbd" + (len(packet) + 3).to_bytes(2) + b"\x84\0\0" + packet
        for start in range(0, len(pes), 182):
            piece = pes[start : start + 182]
            stream += (
                bytes([0x47, 0x41 if start == 0 else 0x01, 2, 0x30, 183 - len(piece), 0]).ljust(
                    188 - len(piece), b"\xff"
                )
                + piece
            )
            stream += (b"\x47\x41\x00\x10\0\0\1\xe0").ljust(188, b"\x47")
    return stream


def siyi(command, data):
    frame = b"\x55\x66\x02" + struct.pack("<HHB", len(data), 7, command) + data
    return frame + struct.pack("<H", binascii.crc_hqx(frame, 0))


def mavlink(name, system=1, component=1, **fields):
    """A frame packed by pymavlink. Fields that are left out are zero."""
    cls = getattr(common, f"MAVLink_{name}_message")
    sizes = dict(zip(cls.ordered_fieldnames, cls.lengths, strict=True))
    values = {field: [0] * sizes[field] if sizes[field] > 1 else 0 for field in cls.fieldnames} | fields
    return bytes(cls(**values).pack(common.MAVLink(None, system, component)))


def mavlink_vehicle(heading=100.0, **more):
    position = mavlink("global_position_int", lat=470_000_000, lon=110_000_000, alt=500_000, **more)
    return position + mavlink("attitude", yaw=math.radians(heading), pitch=0.2, roll=-0.3, **more)


def mavlink_gimbal(flags, yaw=15.0, pitch=-30.0, delta_yaw=math.nan):
    q = ypr([yaw, pitch, 0]).as_quat(scalar_first=True).tolist()
    return mavlink("gimbal_device_attitude_status", component=154, flags=flags, q=q, delta_yaw=math.radians(delta_yaw))


def mavlink_shot(centimetres=10_000, component=154, **more):
    return mavlink(
        "distance_sensor",
        component=component,
        min_distance=100,
        max_distance=60_000,
        current_distance=centimetres,
        **more,
    )


NMEA_BODIES = [
    "GPGGA,120000.00,4730.0000,N,01115.0000,E,1,09,1.0,820.0,M,-31.0,M,,",
    "GPRMC,120000.00,A,4730.0000,N,01115.0000,E,0.0,0.0,140326,,,A",
    "GPGSA,A,3,01,02,03,04,,,,,,,,,2.0,1.0,1.7",
    "GPGST,120000.00,1.0,2.0,1.0,30.0,0.3,0.4,0.9",
    "PASHR,120000.50,10.5,T,1.5,-2.5,0.0,0.02,0.03,0.2,1,1",
    "PASHR,ATT,561618.6,10.5,-2.5,1.5,0.002,0.01,0",
    "PRDID,-2.5,1.5,10.5",
    "HCHDG,100.0,2.0,W,5.0,E",
    "YXXDR,A,-2.5,D,PTCH,A,1.5,D,ROLL",
    "PSAT,HPR,120000.70,10.5,-2.5,1.5,N",
    "PSXN,23,1.5,-2.5,10.5,0.1",
    "VNINS,561618.8,2409,0206,+010.5,-002.5,+001.5,+47.5,+011.25,+00789.0,0,0,0,0.4,1.2,0.1",
    "PLTIT,HV,99.00,M,45.00,D,-5.00,D,99.40,M",
    "GNGNS,120001.00,4730.0010,N,01115.0000,E,AN,09,1.0,820.0,-31.0,,",
    "GPGLL,4730.0010,N,01115.0000,E,120001.00,A,A",
    "GPZDA,120001.00,14,03,2026,,",
]
ROWS = [
    {"type": "position", "time": 1773483600, "lat_deg": 47.5, "lon_deg": 11.25, "hae_m": 789.5},
    {"type": "attitude", "time": 1773483600, "yaw_deg": 10.5, "pitch_deg": -2.5, "roll_deg": 1.5},
    {"type": "gimbal", "time": 1773483600, "az_deg": 20.25, "el_deg": -30.5, "hfov_deg": 12.5},
    {"type": "observation", "time": 1773483600, "x_px": 900.5, "y_px": 500.5, "range_m": 1234.5, "label": "Zoë"},
    {"type": "range", "time": 1773483600, "range_m": 432.5},
]
COLUMNS = list(dict.fromkeys(key for row in ROWS for key in row))

STREAMS = {
    "nmea": ("nmea", ("".join(map(sentence, NMEA_BODIES)) + ":00FFCA -0003F 0150 -0250\r\n").encode()),
    "json": ("json", "".join(json.dumps(row, ensure_ascii=False) + "\r\n" for row in ROWS).encode()),
    "csv": (
        "csv",
        "".join(
            ",".join(map(str, cells)) + "\n"
            for cells in [COLUMNS, *([row.get(c, "") for c in COLUMNS] for row in ROWS)]
        ).encode(),
    ),
    "klv": ("klv", klv() + klv(1773483600.2)),
    "mpeg-ts": ("klv", transport_stream([klv(), klv(1773483600.2)])),
    "siyi": (
        "siyi",
        siyi(0x0D, struct.pack("<6h", 100, -600, 50, 0, 0, 0))
        + siyi(0x15, struct.pack("<H", 1234))
        + siyi(0x18, b"\x04\x05"),
    ),
    "mavlink": (
        "mavlink",
        mavlink_vehicle() + mavlink_gimbal(32) + mavlink_shot() + mavlink("camera_fov_status", hfov=20, vfov=11),
    ),
}


def dataflash(seconds=2, week=2409, second=554_418):
    """An ArduPilot .bin: hovering over 47° N 11° E, heading 100, and ranging 15° right and 30° down."""
    kinds = {
        "GPS": (1, "QBBIHB", "<QBBIHB", "TimeUS,I,Status,GMS,GWk,U"),
        "POS": (2, "QLLf", "<Qiif", "TimeUS,Lat,Lng,Alt"),
        "ATT": (3, "QccC", "<QhhH", "TimeUS,Roll,Pitch,Yaw"),
        "MNT": (4, "QBffff", "<QBffff", "TimeUS,I,Roll,Pitch,YawB,Dist"),
    }
    data = b"\xa3\x95\x80" + struct.pack("<BB4s16s64s", 128, 89, b"FMT", b"BBnNZ", b"Type,Length,Name,Format,Columns")
    for name, (number, codes, shape, columns) in kinds.items():
        words = name.encode(), codes.encode(), columns.encode()
        data += b"\xa3\x95\x80" + struct.pack("<BB4s16s64s", number, 3 + struct.calcsize(shape), *words)
    for ms in range(0, 1000 * seconds, 500):
        rows = {"GPS": (0, 3, 1000 * second + ms, week, 1), "POS": (470_000_000, 110_000_000, 500.0)}
        for name, values in (rows | {"ATT": (150, -250, 10_000), "MNT": (0, 0.0, -30.0, 15.0, 812.5)}).items():
            data += b"\xa3\x95" + bytes([kinds[name][0]]) + struct.pack(kinds[name][2], 1000 * (60_000 + ms), *values)
    return data


STREAMS["ardupilot"] = "ardupilot", dataflash(1)


def subtitles(count=3, angles="[gb_yaw: 90.0 gb_pitch: -45.0 gb_roll: 0.0]"):
    return "".join(
        f"{n + 1}\n00:00:{n // 10:02d},{n % 10}00 --> 00:00:09,000\n<font>FrameCnt: {n}\n2026-03-14 11:20:00.000\n"
        f"[focal_len: 24.00] [latitude: {47 + n * 1e-5:.6f}] [longitude: 11.000000] [rel_alt: 80.0 abs_alt: 600.0] "
        f"{angles}</font>\n\n"
        for n in range(count)
    ).encode()


STREAMS["srt"] = "srt", subtitles()


def report(kind, second=None, device="/dev/ttyACM0", **fields):
    """A line of gpsd's, at a second after noon. Fields that are None are left out."""
    time = None if second is None else f"2026-03-14T12:00:{second:06.3f}Z"
    fields = {"class": kind, "device": device, "time": time} | fields
    return json.dumps({k: v for k, v in fields.items() if v is not None}, separators=(",", ":")).encode() + b"\r\n"


def tpv(second=0, **changes):
    fix = {"mode": 3, "lat": 47.5, "lon": 11.25, "altHAE": 789.0, "altMSL": 820.0, "alt": 820.0, "eph": 19.0}
    return report("TPV", second, **fix | changes)


GPSD_GREETING = report("VERSION", device=None, release="3.22", rev="3.22", proto_major=3, proto_minor=14)
STREAMS["gpsd"] = (
    "gpsd",
    GPSD_GREETING
    + report("DEVICES", device=None, devices=[{"class": "DEVICE", "path": "/dev/ttyACM0"}])
    + report("SKY", hdop=1.0, uSat=9, satellites=[{"PRN": 5, "used": True}])
    + tpv(0)
    + tpv(0, speed=2.0, track=30.0)
    + report("GST", 0, lat=0.3, lon=0.4, alt=0.9)
    + report("ATT", 0, heading=10.5, pitch=-2.5, roll=1.5)
    + tpv(1, status=2)
    + tpv(2, status=5, epx=8.0, epy=9.0, epv=20.0),
)
