"""python -m tools.try_demo PYTHON: runs the demo under another Python, and fails unless its map shows a track."""

import json
import re
import sys
import tempfile
import urllib.request
from pathlib import Path

from tests.parts import Processes, stop, until

with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
    demo = processes.start(sys.argv[1], "-m", "fusion", "demo", "--port", 0)
    until(lambda: "map is at" in demo.output() or demo.poll() is not None, 90)
    if not (found := re.search(r"map is at (\S+)", demo.output())):
        sys.exit(demo.output())
    for page in ("", "static/main.js"):
        urllib.request.urlopen(found[1] + page).read()
    until(lambda: json.load(urllib.request.urlopen(f"{found[1]}state/none/0"))["tracks"])
    stop(demo)
