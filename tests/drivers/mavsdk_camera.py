"""MAVSDK's camera server, for the counterparts' Python. It listens on a port, and takes its zoom from a file."""

import sys
import time
from pathlib import Path

from mavsdk import Configuration, Mavsdk
from mavsdk.plugins.camera_server.camera_server import CameraServer, Information

port, zoom = sys.argv[1], Path(sys.argv[2])
sdk = Mavsdk(Configuration.create_manual(1, 100, True))
sdk.add_any_connection(f"udpin://127.0.0.1:{port}")
camera = CameraServer(sdk.server_component_by_id(100))
camera.set_information(Information("test", "zoom", "1.0.0", 5.0, 5.76, 3.24, 1920, 1080))
print("ready", flush=True)
while True:
    if text := zoom.read_text():
        camera.set_zoom_factor(float(text))
    time.sleep(0.05)
