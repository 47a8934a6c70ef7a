"""The robot's handle on its daemon."""

import contextlib
import io
import os
from collections.abc import AsyncGenerator, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

from mosaicd.client import dial
from mosaicd.client.protocol import Connection, request

StrPath = str | os.PathLike[str]


class AsyncClient:
    """For asyncio or trio. Settings count from the next cycle on.

    Each method raises DaemonError if the daemon refuses, or DaemonUnreachable if it is not there.
    """

    def __init__(self, socket: StrPath | None = None) -> None:
        self._path = dial.find_socket(socket)
        self._wait: dial.Wait = dial.wait_async

    async def status(self) -> dict[str, Any]:
        """What `mosaicctl status --json` prints."""
        return await self._request("status")

    async def set_capability(self, level: int) -> None:
        """Choose a row of the fleet file's capability table, counting from 0."""
        await self._request("set", capability=level)

    async def set_reward(
        self, pipeline: str, level: int, *, jobs: int | None = None, task: str | None = None
    ) -> None:
        """Offer an optional pipeline at level 1 to 3, or withdraw it with 0."""
        reward = {"pipeline": pipeline, "level": level, "jobs": jobs, "task": task}
        await self._request("set", reward=reward)

    async def set_links(self, rates_bps: Mapping[str, float | None]) -> None:
        """Give peers' link rates in bit/s. 0 is down, and None goes back to measurement."""
        await self._request("set", links=dict(rates_bps))

    async def set_forecast(self, peer: str, contacts: Sequence[tuple[float, float, float]]) -> None:
        """Say when `peer` will be in reach, as (Unix start, Unix end, bit/s). [] withdraws it."""
        await self._request("set", forecasts={peer: list(contacts)})

    async def drain(self, drained: bool = True) -> None:
        """Stop, or resume, taking work for other agents."""
        await self._request("set", drained=drained)

    async def submit(self, pipeline: str, data: StrPath | bytes) -> str:
        """Start a job on a file or on bytes. Returns the job's name once it is safely stored."""
        with io.BytesIO(data) if isinstance(data, bytes) else Path(data).open("rb") as file:
            size = file.seek(0, os.SEEK_END)
            file.seek(0)
            async with self._open("submit", None, pipeline=pipeline, size=size) as connection:
                await connection.receive()
                await connection.send_file(file, size)
                return str((await connection.receive())["job"])

    async def result(self, job: str, *, timeout_s: float | None = None) -> bytes:
        """Wait for a submitted job's result. After a TimeoutError the job goes on."""
        file = io.BytesIO()
        await self.save_result(job, file, timeout_s=timeout_s)
        return file.getvalue()

    async def save_result(
        self, job: str, file: BinaryIO, *, timeout_s: float | None = None
    ) -> None:
        """As `result`, for one too large to hold in memory."""
        async with self._open("result", timeout_s, job=job) as connection:
            await connection.receive_file(file, (await connection.receive())["size"])

    async def events(self) -> AsyncGenerator[dict[str, Any], None]:
        """Each event from now on."""
        # No `async with`: a caller that leaves its loop early must not owe us an await.
        with dial.connect(self._path, self._wait, None) as connection:
            await connection.send(request("events"))
            await connection.receive()
            while True:
                yield await connection.receive()

    async def _request(self, operation: str, **fields: object) -> dict[str, Any]:
        return await dial.ask(self._path, self._wait, operation, **fields)

    def _open(
        self, operation: str, timeout_s: float | None, **fields: object
    ) -> contextlib.AbstractAsyncContextManager[Connection]:
        return dial.opened(self._path, self._wait, operation, timeout_s, **fields)


class Client:
    """For plain code. The methods are those of AsyncClient, and they block."""

    def __init__(self, socket: StrPath | None = None) -> None:
        self._client = AsyncClient(socket)
        self._client._wait = dial.wait_blocking

    def status(self) -> dict[str, Any]:
        return dial.finish(self._client.status())

    def set_capability(self, level: int) -> None:
        dial.finish(self._client.set_capability(level))

    def set_reward(
        self, pipeline: str, level: int, *, jobs: int | None = None, task: str | None = None
    ) -> None:
        dial.finish(self._client.set_reward(pipeline, level, jobs=jobs, task=task))

    def set_links(self, rates_bps: Mapping[str, float | None]) -> None:
        dial.finish(self._client.set_links(rates_bps))

    def set_forecast(self, peer: str, contacts: Sequence[tuple[float, float, float]]) -> None:
        dial.finish(self._client.set_forecast(peer, contacts))

    def drain(self, drained: bool = True) -> None:
        dial.finish(self._client.drain(drained))

    def submit(self, pipeline: str, data: StrPath | bytes) -> str:
        return dial.finish(self._client.submit(pipeline, data))

    def result(self, job: str, *, timeout_s: float | None = None) -> bytes:
        return dial.finish(self._client.result(job, timeout_s=timeout_s))

    def save_result(self, job: str, file: BinaryIO, *, timeout_s: float | None = None) -> None:
        dial.finish(self._client.save_result(job, file, timeout_s=timeout_s))

    def events(self) -> Iterator[dict[str, Any]]:
        events = self._client.events()
        try:
            while True:
                yield dial.finish(anext(events))
        finally:
            dial.finish(events.aclose())
