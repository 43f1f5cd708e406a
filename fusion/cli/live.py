"""`fusion run`, `demo`, `check` and `clear`."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from msgspec.structs import replace

from drivers.links.address import parse_address
from drivers.links.secrets import redact
from fusion.cli.common import (
    ConfigPath,
    HostOption,
    MarksOption,
    OutOption,
    PortOption,
    TilesOption,
    credentials,
    reader_may_leave,
    run_until_signal,
    say,
)
from fusion.config import Config, ConfigError, load_config
from fusion.config.schema import Record
from fusion.exports.summary import Summary
from fusion.locks import hold
from fusion.results import FLEET

if TYPE_CHECKING:
    import asyncio


def run(
    path: ConfigPath,
    record: Annotated[Path | None, typer.Option(metavar="FILE.mcap", help="Record all input and results.")] = None,
    out: OutOption = None,
    show_map: Annotated[bool, typer.Option("--map", help="Serve a map too, with the camera's picture.")] = False,
    host: HostOption = "127.0.0.1",
    port: PortOption = None,
    tiles: TilesOption = None,
    allow_marks: MarksOption = False,
) -> None:
    """Run on the vehicle, until Ctrl-C or SIGTERM."""
    from fusion.exports.files import open_outputs
    from fusion.live.run import run_vehicle
    from fusion.live.vehicle import Live

    config = _checked(path)
    if files := [name for name, source in config.source.items() if parse_address(source.url).scheme == "file"]:
        if not config.source[files[0]].url:
            raise ConfigError(f"{path}: source.{files[0]} has no url, so it is only for fusion replay; leave it out")
        raise ConfigError(
            f"{path}: source.{files[0]}.url is a file; use fusion replay, or give a link such as tcp://HOST:PORT"
        )
    if record:
        if record.suffix != ".mcap":
            raise ConfigError(f"--record {record}: the name must end in .mcap")
        config = replace(config, record=replace(config.record or Record(path=""), path=str(record.absolute())))
    if not (config.brokers() or config.cot or config.record or out or show_map):
        say([f"{path} has no [mqtt] section and there is no --out, so results go nowhere."])
    outboxes = {
        key: _state(config, path, "outbox" if key == "mqtt" else f"{key}.outbox", broker.outbox)
        for key, broker in config.brokers().items()
    }
    summary, journal = Summary(), _state(config, path, "finds", config.search.path)
    with (
        alone(journal, config.platform.id),
        reader_may_leave(),
        open_outputs(out or [], [path], summary, live=True, keep=True) as formats,
    ):

        async def main(stop: "asyncio.Event") -> None:
            live, site = Live(config, stop, summary, formats, outboxes, journal), None
            if show_map:
                from fusion.web.server import Site
                from fusion.web.tiles import Tiles

                site = Site(host, port, Tiles(tiles) if tiles else None, allow_marks=allow_marks)
            await run_vehicle(live, site, lambda address: say([f"The map is at {address}"], out))

        run_until_signal(main)
    with contextlib.suppress(OSError):  # a log that cannot be written is no failure of the run
        say(summary.lines(), out)


@contextlib.contextmanager
def alone(journal: Path, platform: str) -> Iterator[None]:
    """Two runs would write over each other's search. A folder that cannot be written is reported elsewhere."""
    with contextlib.ExitStack() as stack:
        try:
            journal.parent.mkdir(parents=True, exist_ok=True)
            lock = stack.enter_context(journal.with_name(f".{journal.name}.lock").open("w"))
        except OSError:
            lock = None
        if lock and not hold(lock):
            mend = "stop it, or give each its own platform.id"
            raise ConfigError(f"another program is running as {platform} here; {mend}")
        yield


def clear(
    path: Annotated[
        Path | None,
        typer.Argument(metavar="[CONFIG]", help="A vehicle's config, or a saved search. By default, the fleet's."),
    ] = None,
) -> None:
    """Begin a new search, whether or not it runs.

    The finds and the searched ground are set aside, and taken off the broker. The fleet passes this on to its vehicles.
    """
    from fusion.live.journal import is_journal, request_path

    if path is None or (path.is_dir() and not (path / "fusion.toml").exists()):
        journal = fleet_journal(path)
    elif path.suffix == ".finds" or is_journal(path):
        journal = path
    elif ":/" in str(path):
        raise ConfigError(f"{path}: a broker cannot be cleared; give the fleet's saved search, such as fleet.finds")
    else:
        config = load_config(path)
        journal = _state(config, path, "finds", config.search.path)
    if not journal.is_file():
        raise ConfigError(f"{journal}: no search is saved there; for a service, set STATE_DIRECTORY as it has it")
    request_path(journal).touch()
    say([f"A new search begins now, or at the next start. The last one will be kept as {journal}.previous"])


def fleet_journal(folder: Path | None = None) -> Path:
    return (folder or Path(os.environ.get("STATE_DIRECTORY", ".").partition(":")[0])) / f"{FLEET}.finds"


def demo(
    seconds: Annotated[float | None, typer.Option(min=0, help="Stop after this long.")] = None,
    mqtt: Annotated[
        str | None, typer.Option(metavar="URL", help="Use this broker instead of the embedded one.")
    ] = None,
    host: HostOption = "127.0.0.1",
    port: PortOption = None,
    platform: Annotated[str, typer.Option(help="The vehicle's id.")] = "demo",
    out: OutOption = None,
    allow_marks: MarksOption = False,
    vehicles: Annotated[int, typer.Option(min=1, max=6, help="Several are fused into a fleet's picture.")] = 1,
) -> None:
    """Fly a simulated search, on a live map.

    It goes through the real drivers and an embedded broker.
    """
    from fusion.cli.demo import Demo
    from fusion.exports.files import open_outputs
    from fusion.web.server import Site

    if mqtt:
        credentials(mqtt, None)
    summary, site = Summary(), Site(host, port, allow_marks=allow_marks)
    with reader_may_leave(), open_outputs(out or [], [], summary, live=True) as formats:
        run_until_signal(Demo(seconds, mqtt, site, platform, summary, formats, out or [], vehicles).run)
    with reader_may_leave():
        say(summary.lines() if vehicles == 1 else summary.fleet_lines(), out)


def check(
    path: ConfigPath,
    listen: Annotated[bool, typer.Option("--listen", help="Open the sources, and say what each sends.")] = False,
    seconds: Annotated[float, typer.Option(min=0.1, help="How long to listen.")] = 5.0,
) -> None:
    """Validate a config."""
    from fusion.live import listen as listening
    from fusion.playback.plan import files_of, make_plan
    from fusion.terrain import open_ground

    config = _checked(path, listening=listen, publishing=False)
    open_ground(config)
    files = {n: files_of(config, n, path) for n, s in config.source.items() if parse_address(s.url).scheme == "file"}
    if files and len(files) < len(config.source):
        raise ConfigError(
            f"{path}: source.{next(iter(files))}.url is a file or missing, and others are links; use one kind"
        )
    broker = ", ".join(redact(each.url) for each in config.brokers().values()) or "none"
    sources, cameras = ", ".join(config.source) or "none", ", ".join(config.camera) or "none"
    say([f"{path} is valid. Sources: {sources}. Cameras: {cameras}. Broker: {broker}."])
    if listen and files:
        say(listening.read_files(make_plan([path], None)))
    elif listen:
        say(run_until_signal(lambda stop: listening.listen(config, seconds, stop)))


def _checked(path: Path, listening: bool = True, publishing: bool = True) -> Config:
    """Fail now on what would otherwise fail at every attempt to connect."""
    from drivers.decoders import make_decoder
    from drivers.links.mqtt import tls_context

    config = load_config(path)
    if not config.source and (listening or publishing or not config.camera):  # cameras alone serve as a --config
        raise ConfigError(f"{path}: there is no source; add [source.NAME] with a url and a protocol")
    for source in config.source.values():
        make_decoder(source.protocol or "json", source)
    logins = {f"source.{name}.login": source.login for name, source in config.source.items()} | {
        **config.brokers(),
        "cot": config.cot,
    }
    for key, login in logins.items():
        try:
            if login:
                login.read_password()
            if login and (login.ca_file or login.cert_file):
                tls_context(login)
        except (ValueError, OSError) as error:
            cause = f"{path}: {key}: " + (
                f"ca_file, cert_file or key_file: {error}" if isinstance(error, OSError) else str(error)
            )
            if publishing if key in ("mqtt", "base", "cot") else listening:
                raise ConfigError(cause) from None
            say([f"{cause}; fusion run will need it"])
    return config


def _state(config: Config, path: Path, suffix: str, configured: str | None) -> Path:
    """Where the config says; else in systemd's state folder; else beside the config."""
    folder = os.environ.get("STATE_DIRECTORY", "").partition(":")[0] or (path if path.is_dir() else path.parent)
    return Path(configured or Path(folder) / f"{config.platform.id}.{suffix}")
