"""Ten minutes of a crowd over 64 kbit/s, cut for half the time, with the vehicle killed once."""

import tempfile
from pathlib import Path

from tests.parts import Processes
from tests.radio import watch_a_crowd


def main():
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
        print("At the base:", watch_a_crowd(processes, spells=5, spell_s=55))
