"""The three ways to run a task: a command, a warm Python function, or a simulated delay."""

import contextlib
import hashlib
import json
import subprocess
import sys
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import trio

from mosaicd.consensus.world import Job
from mosaicd.execution.ending import first_cause
from mosaicd.execution.processes import describe_exit, guarded, keep_tail, run_logged
from mosaicd.fleet.agent_file import PLACEHOLDER, AgentFile, Program

_WORKER = str(Path(__file__).with_name("_worker.py"))
_BLOCK_BYTES = 1 << 18


class TaskFailed(Exception):
    pass


@dataclass(frozen=True)
class Call:
    agent: str
    job: Job
    task: str
    inputs: Mapping[str, Path]
    output: Path
    time_s: float  # as declared
    product_bytes: int
    log: bytearray = field(default_factory=bytearray)

    def environment(self) -> dict[str, str]:
        names = {"AGENT": self.agent, "OWNER": self.job.owner, "JOB": self.job, "TASK": self.task}
        files = {f"INPUT_{t.upper().replace('-', '_')}": path for t, path in self.inputs.items()}
        if len(self.inputs) == 1:
            files["INPUT"] = next(iter(self.inputs.values()))
        values = {**names, **files, "OUTPUT": self.output}
        return {f"MOSAIC_{key}": str(value) for key, value in values.items()}


Runner = Callable[[Call], Awaitable[None]]


async def simulate(call: Call) -> None:
    """Take the declared time, and write a product of the declared size."""
    ends = trio.current_time() + call.time_s
    block = hashlib.sha256(f"{call.job}:{call.task}".encode()).digest() * (_BLOCK_BYTES // 32)
    with call.output.open("wb") as file:
        for offset in range(0, call.product_bytes, _BLOCK_BYTES):
            file.write(block[: call.product_bytes - offset])
            await trio.lowlevel.checkpoint()
    await trio.sleep_until(ends)


class Programs:
    """Runs each task as the agent file says."""

    def __init__(self, file: AgentFile, nursery: trio.Nursery) -> None:
        self._nursery = nursery
        self._workers: dict[str, _Worker] = {}
        self.use(file)

    def use(self, file: AgentFile) -> None:
        """Switch to `file`. Workers start afresh, and so load their modules again."""
        self._file = file
        for worker in self._workers.values():
            worker.retire()
        functions = {program.function for program in file.programs.values()} - {""}
        self._workers = {function: _Worker(function, file.path.parent) for function in functions}
        for worker in self._workers.values():
            self._nursery.start_soon(worker.keep_warm)

    async def __call__(self, call: Call) -> None:
        program = self._file.programs.get(call.task, Program())
        if program.function:
            await self._workers[program.function].call(call)
        elif program.command:
            values = {f"input:{task}": str(path) for task, path in call.inputs.items()}
            values |= {"input": next(iter(values.values()), ""), "output": str(call.output)}
            values["python"] = sys.executable
            command = [PLACEHOLDER.sub(lambda m: values[m[1]], word) for word in program.command]
            if code := await run_logged(
                command, self._file.path.parent, call.environment(), call.log
            ):
                raise TaskFailed(describe_exit(code))
        else:
            await simulate(call)


class _Worker:
    """A process is started ahead of its call, and replaced if it dies or the call is cut off."""

    def __init__(self, function: str, folder: Path) -> None:
        self._function, self._folder = function, folder
        self._ask, self._asked = trio.open_memory_channel[_Request](0)

    def retire(self) -> None:
        self._ask.close()

    async def call(self, call: Call) -> None:
        request = _Request(call)
        try:
            await self._ask.send(request)
            await request.answered.wait()
        except trio.ClosedResourceError:
            raise TaskFailed("the configuration was reloaded") from None
        finally:
            request.scope.cancel()
        if request.failure:
            raise TaskFailed(request.failure)

    async def keep_warm(self) -> None:
        serving = True
        while serving:
            try:
                serving = await self._serve()
            except* OSError as errors:  # out of memory or of files; the next call tries again
                serving = await self._refuse(f"its worker cannot start: {first_cause(errors)}")

    async def _refuse(self, failure: str) -> bool:
        async for request in self._asked:
            request.failure = failure
            request.answered.set()
            return True
        return False

    async def _serve(self) -> bool:
        """One process's life. False once retired."""
        ours, theirs = trio.socket.socketpair()
        command = [sys.executable, "-P", "-u", _WORKER, str(theirs.fileno()), self._function]
        log = bytearray()
        async with (
            trio.SocketStream(ours) as channel,
            trio.SocketStream(theirs),
            guarded(
                command,
                cwd=self._folder,
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
            ) as process,
            trio.open_nursery() as nursery,
        ):
            theirs.close()
            assert process.stdout is not None
            nursery.start_soon(keep_tail, process.stdout, log)
            retired = True
            async for request in self._asked:
                alive = False
                with request.scope:
                    alive = await _exchange(channel, request)
                    if not alive:
                        request.failure = (
                            f"its worker ended with {describe_exit(await process.wait())}"
                        )
                    await trio.sleep(0.005)  # for the last of its output
                request.call.log.extend(log)
                log.clear()
                request.answered.set()
                if not alive:
                    retired = False
                    break
            nursery.cancel_scope.cancel()
        return not retired


@dataclass
class _Request:
    call: Call
    scope: trio.CancelScope = field(default_factory=trio.CancelScope)
    answered: trio.Event = field(default_factory=trio.Event)
    failure: str = ""


async def _exchange(channel: trio.SocketStream, request: _Request) -> bool:
    """False if the worker is gone."""
    call, reply = request.call, b""
    message = {"inputs": call.inputs, "output": call.output, "env": call.environment()}
    with contextlib.suppress(trio.BrokenResourceError):
        await channel.send_all(json.dumps(message, default=str).encode() + b"\n")
        async for data in channel:
            reply += data
            if reply.endswith(b"\n"):
                request.failure = json.loads(reply).encode(errors="replace").decode()
                return True
    return False
