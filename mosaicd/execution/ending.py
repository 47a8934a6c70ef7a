"""How a trio program ends: by a signal, or by an error from deep in its nurseries."""

import signal
from collections.abc import Awaitable, Callable

import trio


def first_cause(error: BaseException) -> BaseException:
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return error


async def until_signal(work: Callable[[], Awaitable[None]]) -> bool:
    """Cancels `work` on SIGINT or SIGTERM. Returns whether it ran to its end."""
    finished = False

    async def run() -> None:
        nonlocal finished
        await work()
        finished = True
        nursery.cancel_scope.cancel()

    with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM) as signals:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(run)
            await anext(signals)
            nursery.cancel_scope.cancel()
    return finished
