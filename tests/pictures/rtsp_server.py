"""gst-rtsp-server on loopback, or with the transport `ts` a sender of MPEG-TS datagrams. For the system's Python.

Each picture shows the time at which it was made, in milliseconds, as 48 black or white blocks.
Arguments: port, transport (tcp, udp or ts), and perhaps a password for the user admin.
"""

import sys
import time

import gi

gi.require_version("Gst", "1.0")
gi.require_version("GstRtsp", "1.0")
gi.require_version("GstRtspServer", "1.0")
from gi.repository import GLib, Gst, GstRtsp, GstRtspServer  # noqa: E402

WIDTH, HEIGHT, RATE = 320, 240, 15
ENCODER = (
    f"appsrc name=camera is-live=true format=time do-timestamp=true "
    f"caps=video/x-raw,format=I420,width={WIDTH},height={HEIGHT},framerate={RATE}/1 "
    f"! x264enc tune=zerolatency speed-preset=ultrafast key-int-max={RATE} threads=1 "
)
cameras = []


def expose():
    now = round(1000 * time.time())
    blocks = [bytes([235 if now >> bit & 1 else 16]) * (WIDTH // 8) for bit in range(48)]
    luma = b"".join(b"".join(blocks[row : row + 8]) * (HEIGHT // 6) for row in range(0, 48, 8))
    for camera in list(cameras):
        camera.emit("push-buffer", Gst.Buffer.new_wrapped(luma + b"\x80" * (WIDTH * HEIGHT // 2)))
    return True


def film(_, media):
    cameras.append(camera := media.get_element().get_by_name("camera"))
    media.connect("unprepared", lambda _: cameras.remove(camera))


def serve(port, transport, password=None):
    server, factory = GstRtspServer.RTSPServer(address="127.0.0.1", service=port), GstRtspServer.RTSPMediaFactory()
    factory.set_launch(f"( {ENCODER} ! rtph264pay name=pay0 config-interval=-1 )")
    factory.set_protocols(getattr(GstRtsp.RTSPLowerTrans, transport.upper()))
    factory.connect("media-configure", film)
    pool = GstRtspServer.RTSPAddressPool()  # without it, RTP's sockets are bound to every address
    pool.add_range("127.0.0.1", "127.0.0.1", 30_000, 32_000, 0)
    factory.set_address_pool(pool)
    if password:
        auth, token, rights = GstRtspServer.RTSPAuth(), GstRtspServer.RTSPToken(), GstRtspServer.RTSPPermissions()
        token.set_string("media.factory.role", "user")
        auth.add_basic(GstRtspServer.RTSPAuth.make_basic("admin", password), token)
        for right in ("access", "construct"):
            rights.add_permission_for_role("user", f"media.factory.{right}", True)
        factory.set_permissions(rights)
        server.set_auth(auth)
    server.get_mount_points().add_factory("/main", factory)
    assert server.attach(None)
    return server


def send(port):
    sink = f"udpsink host=127.0.0.1 bind-address=127.0.0.1 port={port} sync=false"
    pipeline = Gst.parse_launch(f"{ENCODER} ! mpegtsmux ! {sink}")
    cameras.append(pipeline.get_by_name("camera"))
    pipeline.set_state(Gst.State.PLAYING)
    return pipeline


if __name__ == "__main__":
    Gst.init(None)
    running = send(sys.argv[1]) if sys.argv[2] == "ts" else serve(*sys.argv[1:])
    GLib.timeout_add(1000 // RATE, expose)
    print("ready", flush=True)
    GLib.MainLoop().run()
