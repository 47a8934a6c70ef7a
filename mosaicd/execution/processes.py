"""Child processes that never outlive the daemon."""

import contextlib
import os
import signal
import subprocess
import sys
from collections.abc import AsyncIterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import trio

MAX_LOG_BYTES = 16 << 10
_GUARD = str(Path(__file__).with_name("_guard.py"))
# With these, a child could speak to systemd in the daemon's name, or would be led to its key.
_PRIVATE = ("NOTIFY_SOCKET", "WATCHDOG_", "LISTEN_", "CREDENTIALS_DIRECTORY", "MOSAICD_TESTBED")


@contextlib.asynccontextmanager
async def guarded(
    command: Sequence[str],
    *,
    env: Mapping[str, str] | None = None,
    pass_fds: Sequence[int] = (),
    **options: Any,
) -> AsyncIterator[trio.Process]:
    """Start `command` in a process group of its own, and kill that group on the way out."""
    inherited = {key: value for key, value in os.environ.items() if not key.startswith(_PRIVATE)}
    theirs, ours = os.pipe()
    try:
        try:
            process = await trio.lowlevel.open_process(
                [sys.executable, "-I", "-S", _GUARD, str(theirs), *command],
                env=inherited | dict(env or {}),
                pass_fds=(theirs, *pass_fds),
                start_new_session=True,
                **options,
            )
        finally:
            os.close(theirs)
        try:
            yield process
        finally:
            kill_group(process)
            # A process stuck in a driver cannot die, and must not hold up the cycle.
            with trio.move_on_after(1, shield=True):
                await process.wait()
            with trio.CancelScope(shield=True):
                for stream in (process.stdin, process.stdout, process.stderr):
                    if stream is not None:
                        await stream.aclose()
    finally:
        os.close(ours)


def kill_group(process: trio.Process) -> None:
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(process.pid, signal.SIGKILL)


async def keep_tail(stream: trio.abc.ReceiveStream, log: bytearray) -> None:
    async for data in stream:
        log += data
        del log[:-MAX_LOG_BYTES]


async def run_logged(
    command: Sequence[str], cwd: Path, env: Mapping[str, str], log: bytearray, stdin: bytes = b""
) -> int:
    """Run `command` to its end, keep the tail of its output in `log`, and return its exit code."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    async with (
        guarded(command, cwd=cwd, env=env, **pipes) as process,  # type: ignore[arg-type]
        trio.open_nursery() as nursery,
    ):
        assert process.stdin is not None and process.stdout is not None
        nursery.start_soon(keep_tail, process.stdout, log)
        with contextlib.suppress(trio.BrokenResourceError):  # it need not read its input
            await process.stdin.send_all(stdin)
        await process.stdin.aclose()
        code = await process.wait()
        kill_group(process)
        # Something that left the group may still hold the pipe open.
        nursery.cancel_scope.relative_deadline = 0.2
    return code


def describe_exit(code: int) -> str:
    return f"exit code {code}" if code >= 0 else f"signal {-code} ({signal.strsignal(-code)})"
