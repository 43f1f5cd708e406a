"""A broker as the map's source, and as the way for its marks."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Sequence

import aiomqtt
import msgspec

from drivers.links import mqtt
from drivers.links.broker import Credentials
from drivers.links.secrets import redact
from fusion.mqtt.subscriber import listen
from fusion.mqtt.topics import topic_of
from fusion.results import Mark
from fusion.search.document import key_of, mark_of
from fusion.search.words import Words
from fusion.web.board import Board

log = logging.getLogger("fusion")

_REPEAT_S = 2.0  # by then, what the broker holds has come, and the vehicle has had time to answer
_LONGEST_REPEAT_S = 30.0  # a mark that is too large for the broker can cost the connection each time


class Feed:
    def __init__(self, board: Board, url: str, login: Credentials, expected: Sequence[str] = ()) -> None:
        """`expected` are vehicles to ask for by name."""
        self._expected = expected
        self._board, self._url, self._login = board, url, login
        self._client: aiomqtt.Client | None = None
        self._connected, self._marks_heard = 0.0, 0

    async def follow(self) -> None:
        """Until cancelled."""
        self._on_state("connecting")
        messages = listen(
            self._url,
            self._login,
            on_state=self._on_state,
            on_client=self._on_client,
            on_gaps=self._on_gaps,
            expected=self._expected,
        )
        repeating = asyncio.create_task(self._keep_repeating())
        try:
            async with contextlib.aclosing(messages):
                async for message in messages:
                    self._board.put(message)
                    self._marks_heard += isinstance(message, Mark)
        finally:
            repeating.cancel()

    async def send(self, mark: Mark) -> None:
        """Raises ConnectionError unless it comes back: a broker acknowledges even what its access list refuses.

        A topic holds one mark, so this one takes along all that is known, and goes again if another has crossed it.
        """
        document, key = self._board.ledger.document, key_of(mark)
        try:
            async with asyncio.timeout(mqtt.ANSWER_S):
                while (find := document.finds.get(key)) and self._client:
                    words = Words.of(mark).join(Words.of(find)).on(find.members)
                    if document.is_posted(key, words):
                        return
                    whole, heard = mark_of(words.shown_on(find), mark.time), self._marks_heard
                    await self._client.publish(topic_of(mark), msgspec.json.encode(whole), qos=1, retain=True)
                    while self._marks_heard == heard:
                        await asyncio.sleep(0.02)
        except mqtt.FAILURES:
            raise ConnectionError(
                f"The broker did not pass the mark on. Does it let us write {topic_of(mark)}, and is it not too large?"
            ) from None
        cause = "The broker cannot be reached" if find else "That find is no longer kept"
        raise ConnectionError(f"{cause}, so the mark was not made.")

    async def _keep_repeating(self) -> None:
        """A mark on the fleet's find goes to the vehicles', and a broker that restarts may have forgotten some."""
        wait_s = _REPEAT_S
        while True:
            await asyncio.sleep(wait_s)
            if self._client and asyncio.get_running_loop().time() > self._connected + _REPEAT_S:
                waited_s, wait_s = wait_s, _REPEAT_S
                for mark in self._board.ledger.document.unposted(round(time.time(), 3)):
                    try:
                        await self.send(mark)
                    except ConnectionError as error:
                        log.warning("%s", error, extra={"topic": "marks"})
                        wait_s = min(2 * waited_s, _LONGEST_REPEAT_S)

    def _on_state(self, fault: str | None) -> None:
        self._board.link |= {"broker": redact(self._url), "fault": fault}

    def _on_gaps(self, gaps: list[str]) -> None:
        self._board.link["gaps"] = gaps

    def _on_client(self, client: aiomqtt.Client | None) -> None:
        self._client = client
        if client:
            self._connected = asyncio.get_running_loop().time()
            self._board.ledger.document.reconnect()
