"""The `fusion` command."""

import contextlib
import gc
import os
import signal
import sys


def main() -> None:
    """Exit status: 0 done or stopped by a signal, 1 failed, 2 wrong call or config."""
    # Our matrices are tiny: a pool of BLAS threads would only slow the start and spin on the other cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: sys.exit(0))
    gc.disable()  # what is imported lasts to the end, so it need never be searched for cycles
    from drivers.extras import MissingExtra
    from drivers.logfile import UnreadableLog
    from fusion import logs
    from fusion.cli.app import make_app
    from fusion.config import ConfigError
    from fusion.results import Refusal

    app = make_app(next(iter(sys.argv[1:]), None))
    gc.freeze()
    gc.enable()
    logs.set_up()
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError):
            stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    try:
        app(prog_name="fusion")
    except (ConfigError, MissingExtra, UnreadableLog, Refusal, OSError) as error:
        cause = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else str(error)
        print("fusion:", *map(logs.printable, cause.splitlines()), sep="\n" if "\n" in cause else " ", file=sys.stderr)
        sys.exit(2 if isinstance(error, ConfigError) else 1)
    finally:
        gc.freeze()  # or Python would search everything for cycles as it ends
        for stream in filter(None, (sys.stdout, sys.stderr)):
            try:
                stream.flush()
            except OSError:  # or Python would try again as it ends, and change the status
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
