"""The rules of a search, over 10,000 random histories."""

import logging
import multiprocessing
from collections import Counter

from tests.search.history import Broken, History

HISTORIES = 10_000


def run(seed):
    logging.disable(logging.WARNING)
    try:
        history = History(seed).run()
    except Broken as error:
        print(f"Seed {seed}: {error}", flush=True)
        return Counter(broken=1)
    return Counter(step for step, done in history.log if done or step in ("restore", "carry"))


def main():
    with multiprocessing.Pool() as pool:
        counts = sum(pool.imap_unordered(run, range(HISTORIES), 20), Counter())
    print(f"{HISTORIES} histories, {counts.pop('broken', 0)} broken. Their steps: {dict(counts)}")
