"""Gives virtual runs a disk that takes time.

Theirs takes none, so nothing ever happens in the middle of a write, as it does on a real board.
"""

import contextlib
import random
from dataclasses import replace
from unittest.mock import patch

import trio

from mosaicd.daemon.service import Service
from transports.store.database import Database


@contextlib.contextmanager
def slow_disk(seed, longest_s=0.1):
    """Each wait is from a hundredth of `longest_s` up to it, and short ones are the most common."""
    chance = random.Random(f"disk {seed}")

    async def work(database, function):
        wait_s = longest_s * 100 ** -chance.random()
        await trio.lowlevel.checkpoint_if_cancelled()
        with trio.CancelScope(shield=True):  # as a thread is
            await trio.sleep(wait_s / 2)
            result = function()
            await trio.sleep(wait_s / 2)
        return result

    def durable_service(config, host):
        return Service(config, replace(host, durable=True))

    with (
        patch.object(Database, "work", work),
        patch("transports.store.database._QUICK_SYNC_S", 0),  # so that every sync waits
        patch("mosaicd.testbed.virtual.Service", durable_service),
    ):
        yield
