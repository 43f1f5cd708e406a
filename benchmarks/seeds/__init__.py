"""Tests that pool many simulated runs, and so take too long for every commit."""

import subprocess
import sys
from pathlib import Path


def main():
    subprocess.run([sys.executable, "-m", "pytest", "-q", "-n", "2", Path(__file__).parent], check=True)
