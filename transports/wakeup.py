"""How a task sleeps until there is work or a deadline, with no timer when there is neither."""

import math

import trio


class Wakeup:
    def __init__(self) -> None:
        self._event = trio.Event()

    def set(self) -> None:
        self._event.set()

    async def wait(self, deadline_s: float = math.inf) -> None:
        """For one task only. A `set` since the last wait ends this one at once."""
        if deadline_s == math.inf:
            await self._event.wait()
        elif self._event.is_set() or deadline_s <= trio.current_time():
            await trio.lowlevel.checkpoint()
        else:
            with trio.move_on_at(deadline_s):
                await self._event.wait()
        if self._event.is_set():
            self._event = trio.Event()
