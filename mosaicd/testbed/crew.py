"""What the testbed needs of a set of daemons, be they processes or tasks."""

from typing import Any, Protocol


class TestbedError(Exception):
    """A daemon would not start, or ended by itself."""

    __test__ = False


class Crew(Protocol):
    async def start(self, name: str) -> None:
        """Returns once the daemon takes requests."""

    async def kill(self, name: str) -> None:
        """As a power cut would."""

    async def tell(self, name: str, change: dict[str, Any]) -> None:
        """Change a daemon's settings, as its robot would."""

    async def bundle_heads(self, name: str) -> list[bytes]:
        """The first bytes of each payload in a running daemon's store."""
