"""What the commands share."""

import contextlib
import os
import signal
import sys
from collections.abc import Callable, Coroutine, Iterable, Iterator, Sequence
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from drivers.fields import read_time
from drivers.links.broker import Credentials, parse_broker
from fusion.config import ConfigError
from fusion.logs import printable

if TYPE_CHECKING:
    import asyncio

    from rich.progress import Progress, TaskID

T = TypeVar("T")
_displays: list["Progress"] = []
_SIGNALS, _WAKE_S = (signal.SIGINT, signal.SIGTERM), 0.2

ConfigPath = Annotated[Path, typer.Argument(metavar="CONFIG", help="A TOML file, or a folder with a fusion.toml.")]
ConfigOption = Annotated[Path | None, typer.Option("--config", help="Use this config's cameras, errors and settings.")]
DateOption = Annotated[
    datetime | None, typer.Option("--date", formats=["%Y-%m-%d"], help="The UTC date on which undated logs start.")
]
OutOption = Annotated[
    list[str] | None,
    typer.Option(
        "--out",
        metavar="FILE",
        help="Write results; the extension picks the format, and - is standard output. May be repeated.",
    ),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON.")]
BrokerUrl = Annotated[str, typer.Argument(metavar="URL", help="mqtt://HOST:PORT or mqtts://HOST:PORT")]
LoginOption = Annotated[
    Path | None,
    typer.Option(
        "--login",
        metavar="CONFIG",
        help="Take the user name, password and certificates from this config's mqtt section.",
    ),
]


HostOption = Annotated[
    str, typer.Option(help="The map's address. It has no login, so widen this only on a network you trust.")
]
PortOption = Annotated[int | None, typer.Option(min=0, max=65535, help="The map's port: 8470 if it is free.")]
MarksOption = Annotated[bool, typer.Option("--allow-marks", help="Let anyone mark finds, even with a --host.")]
TerrainOption = Annotated[
    Path | None, typer.Option(metavar="FILE", help="An elevation model, or a folder of them, in place of the config's.")
]
TilesOption = Annotated[str | None, typer.Option(help="A background: an MBTiles file, or a URL with {z}/{x}/{y}.")]


@contextlib.contextmanager
def progress(words: str) -> Iterator[Callable[[float], None]]:
    """A bar on a terminal, from the first time that the share done is told. One within another shares its display."""
    with contextlib.ExitStack() as stack:
        tasks: list[TaskID] = []

        def show(done: float) -> None:
            if not _displays:
                from rich.console import Console
                from rich.progress import Progress

                display = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
                _displays.append(stack.enter_context(display))
                stack.callback(_displays.clear)
            if not tasks:
                tasks.append(_displays[0].add_task(words, total=1.0))
                stack.callback(_displays[0].remove_task, tasks[0])
            _displays[0].update(tasks[0], completed=done)

        yield show if sys.stderr.isatty() else lambda done: None


def say(lines: Iterable[str], outputs: Sequence[str] | None = None) -> None:
    """For people: on standard error when standard output carries results."""
    for line in lines:
        print(printable(line), file=sys.stderr if "-" in (outputs or ()) else sys.stdout, flush=True)


def credentials(url: str, login: Path | None) -> Credentials:
    """Checks the URL too."""
    from fusion.config import load_config

    try:
        parse_broker(url)
    except ValueError as error:
        raise ConfigError(str(error)) from None
    return (load_config(login).mqtt if login else None) or Credentials()


def numbers(text: str, option: str, form: str, counts: Sequence[int]) -> list[float]:
    """A comma-separated argument."""
    try:
        values = [float(part) for part in text.split(",")]
    except ValueError:
        values = []
    if len(values) not in counts or not all(abs(value) < 1e12 for value in values):
        raise ConfigError(f"{option} is {text!r}; write {form}")
    return values


def moment(text: str | None, option: str) -> float | None:
    try:
        return read_time(text)
    except ValueError:
        raise ConfigError(f"{option} is {text!r}; write ISO 8601 or seconds") from None


def run_until_signal(main: Callable[["asyncio.Event"], Coroutine[Any, Any, T]]) -> T:
    """Ctrl-C and SIGTERM set the event, and `main` winds up."""
    import asyncio

    async def start() -> T:
        stop, loop = asyncio.Event(), asyncio.get_running_loop()

        def keep_waking() -> None:
            """On Windows a signal does not end the loop's wait, and Python runs its handler only after that."""
            loop.call_later(_WAKE_S, keep_waking)

        try:
            for number in _SIGNALS:
                loop.add_signal_handler(number, stop.set)
        except NotImplementedError:
            for number in _SIGNALS:
                signal.signal(number, lambda *_: loop.is_closed() or loop.call_soon_threadsafe(stop.set))
            keep_waking()
        if early:
            stop.set()
        return await main(stop)

    try:
        # An exit in the middle of building the loop would leave it half made. Windows' default is no selector loop.
        with interruptible() as early, asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
            return runner.run(start())
    except ExceptionGroup as group:
        raise group.exceptions[0] from None
    finally:
        for number in _SIGNALS:  # what is left is writing the files
            signal.signal(number, signal.SIG_IGN)


@contextlib.contextmanager
def interruptible() -> Iterator[list[int]]:
    """Ctrl-C and SIGTERM fill the list instead of raising, so that a loop can stop between batches."""
    signals: list[int] = []
    for number in _SIGNALS:
        signal.signal(number, lambda got, _: signals.append(got))
    yield signals


@contextlib.contextmanager
def exiting_at_once() -> Iterator[None]:
    """For long work that has no results yet: Ctrl-C and SIGTERM end the program."""
    before = {number: signal.signal(number, lambda *_: sys.exit(0)) for number in _SIGNALS}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextlib.contextmanager
def reader_may_leave() -> Iterator[None]:
    """`fusion ... | head` is no failure."""
    try:
        yield
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
