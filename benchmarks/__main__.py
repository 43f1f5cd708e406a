"""python -m benchmarks [NAME...]"""

import importlib
import os
import platform
import sys

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

NAMES = (
    "accuracy",
    "ablation",
    "faults",
    "restart",
    "rules",
    "search",
    "geodesy",
    "replay",
    "photos",
    "vision",
    "tracking",
    "terrain",
    "live",
    "radio",
    "brokers",
    "fleet",
    "batch",
    "page",
    "review",
    "memory",
)

if unknown := set(sys.argv[1:]) - set(NAMES):
    sys.exit(f"{', '.join(unknown)}: choose from {', '.join(NAMES)}")
print(f"Python {platform.python_version()}, NumPy {importlib.import_module('numpy').__version__}, {platform.machine()}")
for name in sys.argv[1:] or NAMES:
    print(f"\n== {name}", flush=True)
    importlib.import_module(f"benchmarks.{name}").main()
