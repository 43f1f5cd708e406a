"""A broker as the map's source, and as the way for its marks."""

import asyncio
import contextlib

import aiomqtt
import msgspec

from drivers.links import mqtt
from drivers.links.address import redact
from drivers.links.broker import Credentials
from fusion.mqtt.subscriber import listen
from fusion.mqtt.topics import topic_of
from fusion.results import Mark
from fusion.web.board import Board

_RETAINED_S = 2.0  # by then, a newer mark that the broker holds has come


class Feed:
    def __init__(self, board: Board, url: str, login: Credentials) -> None:
        self._board, self._url, self._login = board, url, login
        self._client: aiomqtt.Client | None = None
        self._connected = asyncio.Event()

    async def follow(self) -> None:
        """Until cancelled."""
        self._on_state("connecting")
        messages = listen(self._url, self._login, on_state=self._on_state, on_client=self._on_client)
        repeating = asyncio.create_task(self._keep_repeating())
        try:
            async with contextlib.aclosing(messages):
                async for message in messages:
                    self._board.put(message)
        finally:
            repeating.cancel()

    async def send(self, mark: Mark) -> None:
        """Raises ConnectionError unless it comes back: a broker acknowledges even what its access list refuses."""
        if self._client is None:
            raise ConnectionError("The broker cannot be reached, so the mark was not made.")
        try:
            async with asyncio.timeout(mqtt.ANSWER_S):
                await self._client.publish(topic_of(mark), msgspec.json.encode(mark), qos=1, retain=True)
                while (
                    not (find := self._board.ledger.find(mark.platform, mark.find_id)) or find.revision < mark.revision
                ):
                    await asyncio.sleep(0.02)
        except mqtt.FAILURES:
            raise ConnectionError(
                f"The broker did not pass the mark on. Does it let us write {topic_of(mark)}?"
            ) from None

    async def _keep_repeating(self) -> None:
        """A broker that restarts may have forgotten marks that no vehicle has heard."""
        while await self._connected.wait():
            self._connected.clear()
            await asyncio.sleep(_RETAINED_S)
            for mark in self._board.ledger.unheard():
                with contextlib.suppress(ConnectionError):
                    await self.send(mark)

    def _on_state(self, fault: str | None) -> None:
        self._board.link = {"broker": redact(self._url), "fault": fault}

    def _on_client(self, client: aiomqtt.Client | None) -> None:
        self._client = client
        if client:
            self._connected.set()
