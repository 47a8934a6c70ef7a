"""The three ways to run a task: a command, a warm Python function, or a simulated delay."""

import contextlib
import hashlib
import json
import math
import os
import sys
from collections.abc import Awaitable, Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import trio

from mosaicd.consensus.world import Job
from mosaicd.execution.processes import describe_exit
from mosaicd.execution.workers import Pool, Worker
from mosaicd.fleet.agent_file import PLACEHOLDER, AgentFile, Program, runnable
from mosaicd.fleet.model import Fleet, Parameter
from mosaicd.fleet.parameters import as_text, variable_name

MAX_WARM = 16  # workers for one function, or for all commands
_BLOCK_BYTES = 1 << 18


class RunFailed(Exception):
    """A task's program did not do its work."""


class Brake:
    """Lets the dispatcher pause a run, whatever is carrying it out."""

    def __init__(self) -> None:
        self._paused = False
        self._act: Callable[[bool], None] | None = None

    def set_paused(self, paused: bool) -> None:
        self._paused = paused
        if self._act:
            self._act(paused)

    @contextlib.contextmanager
    def acting_on(self, act: Callable[[bool], None]) -> Iterator[None]:
        self._act = act
        try:
            if self._paused:
                act(True)
            yield
        finally:
            self._act = None
        if self._paused:  # it ended just as it was paused, and its worker must not stay so
            act(False)


@dataclass(frozen=True)
class Call:
    """One run of one task, as its program sees it."""

    agent: str
    job: Job
    task: str
    inputs: Mapping[str, Path]
    output: Path
    time_s: float  # as declared
    product_bytes: int
    parameters: Mapping[str, Parameter] = field(default_factory=dict)
    log: bytearray = field(default_factory=bytearray)
    brake: Brake = field(default_factory=Brake)
    # Told when it begins to wait for its function's import, and when that is over.
    on_loading: Callable[[bool], None] = lambda is_loading: None

    def parameter_texts(self) -> dict[str, str]:
        """Each reaches the program as UTF-8, whatever the daemon's locale."""
        return {name: os.fsdecode(as_text(v).encode()) for name, v in self.parameters.items()}

    def environment(self) -> dict[str, str]:
        values: dict[str, object] = {"AGENT": self.agent, "OWNER": self.job.owner}
        values |= {"JOB": self.job, "TASK": self.task, "OUTPUT": self.output}
        values |= {f"INPUT_{variable_name(task)}": path for task, path in self.inputs.items()}
        values |= {f"PARAM_{variable_name(n)}": text for n, text in self.parameter_texts().items()}
        if len(self.inputs) == 1:
            values["INPUT"] = next(iter(self.inputs.values()))
        return {f"MOSAIC_{key}": str(value) for key, value in values.items()}


Runner = Callable[[Call], Awaitable[None]]


def simulated_product(job: Job, task: str, size: int) -> Iterator[bytes]:
    seed = hashlib.sha256(f"{job}:{task}".encode()).digest()
    block = seed * (1 + min(size, _BLOCK_BYTES - 1) // len(seed))
    for offset in range(0, size, _BLOCK_BYTES):
        yield block[: size - offset]


async def simulate(call: Call) -> None:
    """Take the declared time, and write a product of the declared size."""
    timer = trio.CancelScope(deadline=trio.current_time() + call.time_s)
    left_s = 0.0

    def hold(paused: bool) -> None:
        nonlocal left_s
        if paused:
            left_s = timer.deadline - trio.current_time()
        timer.deadline = math.inf if paused else trio.current_time() + left_s

    path = call.output / "product" if call.output.is_dir() else call.output
    with call.brake.acting_on(hold):
        with path.open("wb") as file:
            for block in simulated_product(call.job, call.task, call.product_bytes):
                file.write(block)
                await trio.lowlevel.checkpoint()
        with timer:
            await trio.sleep_forever()


class Programs:
    """Runs each task as the agent file says."""

    def __init__(self, file: AgentFile, fleet: Fleet, nursery: trio.Nursery) -> None:
        self._nursery = nursery
        self._pools: dict[str, Pool] = {}  # by function; the one for commands has none
        self.use(file, fleet)

    def use(self, file: AgentFile, fleet: Fleet) -> None:
        """Switch to new files. Workers start afresh, and so load their modules again."""
        self._file = file
        for pool in self._pools.values():
            pool.close()
        folder = file.path.parent
        self._pools = {
            function: Pool(self._nursery, folder, function, size, file.stop_grace_s)
            for function, size in _pool_sizes(file, fleet).items()
        }

    async def __call__(self, call: Call) -> None:
        program = self._file.programs.get(call.task, Program())
        if not program.command and not program.function:
            await simulate(call)
            return
        pool = self._pools[program.function]
        try:
            worker = await pool.take()
        except OSError as error:
            raise RunFailed(f"its worker cannot start: {error}") from None
        worker.read_output()
        call.log.extend(worker.log)  # what it printed while it loaded
        worker.log = call.log
        reusable = False
        try:
            if program.function:
                failure, reusable = await _call_function(worker, call)
            else:
                failure = await _run_command(worker, call, program, self._file.path.parent)
                reusable = True
            worker.served = True
        except trio.Cancelled:
            # To start a slow import again after each stopped run would be never to finish it.
            if program.function and worker.may_yet_load():
                worker.guard.set_paused(False)
                reusable = True
            raise
        finally:
            worker.read_output()
            worker.log = bytearray()
            if reusable:
                pool.give_back(worker)
            else:
                pool.retire(worker)
        if failure:
            raise RunFailed(failure)


def _pool_sizes(file: AgentFile, fleet: Fleet) -> dict[str, int]:
    """By function, with "" for all commands."""
    real = {name: p for name, p in file.programs.items() if p.command or p.function}
    planned = dict.fromkeys((program.function for program in real.values()), 0)
    submitted = dict(planned)
    for pipeline, spec in runnable(file, fleet):
        if program := real.get(spec.name):
            # A paused run keeps its worker, and the plan that paused it cannot wait for an import.
            sizes = submitted if program.function and pipeline.submitted else planned
            slots = min(file.processors[kind] // count for kind, count in spec.uses.items())
            sizes[program.function] = max(sizes[program.function], slots)
    return {name: min(planned[name] + submitted[name], MAX_WARM) for name in planned}


async def _run_command(worker: Worker, call: Call, program: Program, folder: Path) -> str:
    """Returns why it failed, if it did."""
    values = {f"input:{task}": str(path) for task, path in call.inputs.items()}
    values["input"] = next(iter(values.values()), "")
    values |= {"output": str(call.output), "python": sys.executable}
    values |= {f"param:{name}": text for name, text in call.parameter_texts().items()}
    # One pass, so that a value that looks like a placeholder stays as it is.
    command = [PLACEHOLDER.sub(lambda m: values.get(m[1], m[0]), word) for word in program.command]
    worker.guard.start(command, env=call.environment(), cwd=folder)
    with call.brake.acting_on(worker.guard.set_paused):
        code = await worker.guard.wait()
    return describe_exit(code) if code else ""


async def _call_function(worker: Worker, call: Call) -> tuple[str, bool]:
    """Returns why it failed, if it did, and whether the worker is still there."""
    request = {
        "inputs": {task: _raw(path) for task, path in call.inputs.items()},
        "output": _raw(call.output),
        "parameters": dict(call.parameters),
        "env": {name: _raw(value) for name, value in call.environment().items()},
    }
    with call.brake.acting_on(worker.guard.set_paused):
        with contextlib.suppress(ConnectionError):
            if not worker.loaded:
                call.on_loading(True)
                await trio.lowlevel.wait_readable(worker.channel)
                worker.loaded = bool(worker.channel.recv(1))
                call.on_loading(False)
            if reply := await _exchange(worker, json.dumps(request).encode() + b"\n"):
                return json.loads(reply).encode(errors="replace").decode(), True
        return f"its worker ended with {describe_exit(await worker.guard.wait())}", False


def _raw(name: str | Path) -> str:
    """One character for each byte, so that it does not matter which locale the worker has."""
    return os.fsencode(name).decode("latin-1")


async def _exchange(worker: Worker, request: bytes) -> bytes:
    """Send one line and read one. Nothing comes back if the worker has gone."""
    while request:
        try:
            request = request[worker.channel.send(request) :]
        except BlockingIOError:
            await trio.lowlevel.wait_writable(worker.channel)
    reply = b""
    while not reply.endswith(b"\n"):
        await trio.lowlevel.wait_readable(worker.channel)
        if not (data := worker.channel.recv(4096)):
            return b""
        reply += data
    return reply
