"""The daemon as a whole: what outlasts a change of configuration, and how such a change is made."""

import contextlib
import fcntl
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NoReturn

import trio

from mosaicd.consensus.peers import Life
from mosaicd.consensus.world import Job
from mosaicd.daemon.config import Config, load_config
from mosaicd.daemon.gauges import Gauges
from mosaicd.daemon.history import History
from mosaicd.daemon.host import Host
from mosaicd.daemon.member import Member
from mosaicd.daemon.patient_socket import PatientSocket
from mosaicd.daemon.settings import Change, Settings
from mosaicd.daemon.stamps import stamps_of
from mosaicd.daemon.strain import EVERY_S
from mosaicd.daemon.task_logs import TaskLogs
from mosaicd.dispatch.values import Setup
from mosaicd.events import Reloaded, ReloadFailed, Started, StateDamaged
from mosaicd.execution.driver import Driver
from mosaicd.execution.event_bus import EventBus
from mosaicd.execution.hooks import Hooks
from mosaicd.execution.inheritance import Inheritance
from mosaicd.execution.ledger import Ledger
from mosaicd.execution.runners import Programs
from mosaicd.execution.state import Stores, open_stores
from mosaicd.fleet.table import ConfigError, show_address


class Service:
    """Its parts exist once `run` has reported that it has started."""

    member: Member
    state: Stores
    driver: Driver
    settings: Settings
    history: History
    task_logs: TaskLogs
    socket: PatientSocket

    def __init__(self, config: Config, host: Host) -> None:
        self.config = config.at(host.wall_s())
        self.host = host
        self.events = EventBus(config.file.name, host.wall_s)
        self.reloaded: Config | None = None  # waits for the end of the cycle
        self._next_config = self.config  # it waits for the cycles that are still under way
        self._next_config_s: float | None = None  # the start of its first cycle
        self.reload_error = ""
        self._stamps = stamps_of(self.config.file, self.config.fleet)
        self._life = Life(host.random_bits(32))

    async def run(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        file = self.config.file
        host = self.host
        with _locked(file.state):
            ledger = Ledger(
                file.state / "ledger.db",
                wall_s=host.wall_s,
                uptime_s=host.uptime_s,
                boot_id=host.boot_id,
                durable=host.durable,
            )
            with contextlib.closing(ledger):
                self.state = open_stores(file.state, ledger, file.quota_bytes, self._is_vital)
                self.settings = Settings(ledger)
                self.history = History(ledger, self.events)
                await self._serve(task_status.started)

    def reload(self) -> None:
        """Load the files again. If they are bad, `reload_error` says why."""
        try:
            config = load_config(self.config.file.path)
            if config.staged_error:
                raise ConfigError(config.staged_error)
            for key in ("name", "state", "socket"):
                if getattr(config.file, key) != getattr(self.config.file, key):
                    raise ConfigError(f"{config.file.path}: a new {key} takes a restart")
        except ConfigError as error:
            self.reload_error = str(error)
            self.events.emit(ReloadFailed(f"the old configuration stays: {error}"))
        else:
            self.reloaded = config
            self.reload_error = ""
            self.events.emit(Reloaded("it applies from the next cycle"))

    def change_settings(self, change: Change) -> None:
        """All of the change, or a ValueError and none of it."""
        self.settings.apply(self.member.fleet, self.member.me.name, change)
        self.driver.configure(self._setup())
        if change.links:
            self.member.links.on_rates_set()

    async def _serve(self, started: Callable[[], None]) -> None:
        host = self.host
        began = trio.current_time()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(host.solver.run)
            self._programs = Programs(self.config.file, self.config.fleet, nursery)
            hooks = Hooks(lambda: self.config.file, self.events, nursery)
            self.events.listeners += [self.history.notice, hooks.notice]
            self.driver = Driver(
                self._setup(),
                self.state,
                self.events,
                nursery,
                runner=host.wrap_runner(self._programs),
                random_bits=host.random_bits,
            )
            inheritance = Inheritance(self.driver, host.random_bits)
            await inheritance.adopt_own()
            self._report_damage()
            nursery.start_soon(self.driver.run)
            nursery.start_soon(self._watch_strain)
            await self._join(inheritance, began)
            if self.state.ledger.rebooted:
                self.member.carried.drop_required()
            started()
            while True:
                async with trio.open_nursery() as inner:
                    inner.start_soon(self.task_logs.run)
                    inner.start_soon(inheritance.run, self.config.fleet)
                    await self.member.run(self._before_cycle)
                    inner.cancel_scope.cancel()
                self._apply_config()
                await self._join(inheritance, began)

    async def _join(self, inheritance: Inheritance, began: float) -> None:
        config = self.config
        socket = PatientSocket(self.host.open_socket, config.listen, self.events)
        await socket.try_to_open()
        self.socket = socket
        self.member = Member(
            config,
            self.host,
            socket,
            driver=self.driver,
            settings=self.settings,
            on_inherited=inheritance.notify,
            policy=lambda: self.config.file.contingency,
            life=lambda: self._life,
            began=began,
            resumes_s=self._next_config_s,
        )
        self.task_logs = TaskLogs(config.fleet, self.member.node, self.state.ledger)
        fleet = config.fleet
        self.events.emit(Started(fleet.name, fleet.digest[:4].hex(), show_address(*config.listen)))

    async def _watch_strain(self) -> NoReturn:
        gauges = Gauges()
        while True:
            rules = self.config.file.strain
            # A sensor on a slow bus may take its time.
            readings = {r.gauge: await trio.to_thread.run_sync(gauges.read, r.gauge) for r in rules}
            before = self.settings.capability
            self.settings.strain.update(rules, readings)
            if self.settings.capability != before:
                self.driver.configure(self._setup())
            await trio.sleep(EVERY_S if rules else self.config.fleet.timing.period_s)

    def _before_cycle(self, start_s: float) -> bool:
        """Take up any new configuration. False if the network must be set up anew for it."""
        self._report_damage()
        before = self.config
        after = (self.reloaded or before).at(start_s)
        self.reloaded = None
        if after is before:
            return True
        self._next_config = after
        self._next_config_s = start_s
        old, new = (
            (c.fleet.digest, c.listen, c.node_config(durable=True)) for c in (before, after)
        )
        if old == new:
            self._apply_config()
        return old == new

    def _apply_config(self) -> None:
        config = self._next_config
        self.config = config
        self.state.products.quota_bytes = config.file.quota_bytes
        self._programs.use(config.file, config.fleet)
        self._stamps = stamps_of(config.file, config.fleet)
        self._life = Life(self._life.incarnation, self._life.reloads + 1)
        self.driver.configure(self._setup())

    def _setup(self) -> Setup:
        config = self.config
        return Setup(
            fleet=config.fleet,
            me=config.me,
            processors=config.file.processors,
            stamps=self._stamps,
            capability=config.fleet.capability(self.settings.capability),
            drained=self.settings.drained,
            functions=frozenset(task for task, p in config.file.programs.items() if p.function),
        )

    def _is_vital(self, job: Job) -> bool:
        pipeline = self.config.fleet.pipelines.get(job.pipeline)
        return job.owner == self.config.file.name and pipeline is not None and pipeline.required

    def _report_damage(self) -> None:
        ledger = self.state.ledger
        with contextlib.suppress(OSError):  # the cycle reports a failing disk
            if ledger.note_damage():
                reason = "the ledger was damaged, and what could be read of it is kept"
                if ledger.database.set_aside.exists():
                    reason += f"; the old file is {ledger.database.set_aside}"
                self.events.emit(StateDamaged(reason))


@contextlib.contextmanager
def _locked(state: Path) -> Iterator[None]:
    try:
        state.mkdir(mode=0o700, parents=True, exist_ok=True)
        file = (state / "lock").open("a")
    except OSError as error:
        raise ConfigError(f"cannot use the state folder {state}: {error.strerror}") from None
    with file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ConfigError(f"another mosaicd is using the state folder {state}") from None
        yield
