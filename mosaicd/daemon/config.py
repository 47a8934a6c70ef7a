"""Everything that one daemon reads at its start and on reload."""

from dataclasses import dataclass, replace
from pathlib import Path

from mosaicd.fleet.agent_file import AgentFile, check_against, load_agent_file
from mosaicd.fleet.fleet_file import load_fleet
from mosaicd.fleet.keys import encode_key, read_key
from mosaicd.fleet.model import Agent, Fleet, ScheduledContact
from mosaicd.fleet.table import ConfigError
from transports import (
    ContactPlanError,
    GatewayConfig,
    NodeConfig,
    Peer,
    public_key,
    read_ion_plan,
)


@dataclass(frozen=True)
class Config:
    file: AgentFile
    fleet: Fleet
    key: bytes
    gateway_key: bytes | None = None
    staged: Fleet | None = None
    staged_error: str = ""  # a bad staged file must not keep a robot from starting

    @property
    def me(self) -> Agent:
        return self.fleet.by_name[self.file.name]

    @property
    def listen(self) -> tuple[str, int]:
        return self.file.listen or ("", self.me.addresses[0][1])

    def at(self, wall_s: float) -> "Config":
        """With the staged fleet file in force, if its time has come."""
        if self.staged and wall_s >= (self.staged.takes_effect_s or 0):
            return replace(self, fleet=self.staged, staged=None)
        return self

    def node_config(self, *, durable: bool) -> NodeConfig:
        return NodeConfig(
            node=self.me.node,
            private_key=self.key,
            peers=tuple(
                Peer(agent.node, agent.public_key, agent.addresses)
                for agent in self.fleet.agents
                if agent.name != self.file.name
            ),
            folder=self.file.state / "bundles",
            quota_bytes=self.file.quota_bytes,
            datagram_bytes=self.fleet.datagram_bytes,
            durable=durable,
            gateway=self._gateway(),
            status_reports=self.file.status_reports,
        )

    def _gateway(self) -> GatewayConfig | None:
        if (way := self.file.gateway) is None:
            return None
        return GatewayConfig(
            listen=way.listen,
            peer=way.peer,
            nodes=way.nodes,
            planned=frozenset(c.receiver for c in self.fleet.contacts if c.sender == self.me.node),
            rate_bps=way.rate_bps,
            datagram_bytes=way.datagram_bytes,
            key=self.gateway_key,
            encrypt=way.encrypt,
            require_bpsec=way.require_bpsec,
            trust_clock=way.trust_clock,
        )


def load_config(path: Path) -> Config:
    file = load_agent_file(path)
    key = read_key(file.key_path)
    gateway_key = (
        read_key(file.gateway.key_path) if file.gateway and file.gateway.key_path else None
    )
    config = Config(file, _fleet_for(file, key, file.fleet_path), key, gateway_key)
    if not file.next_fleet_path.exists():
        return config
    try:
        staged = _fleet_for(file, key, file.next_fleet_path)
        if staged.takes_effect_s is None:
            raise ConfigError(
                f"{file.next_fleet_path}: takes_effect is missing; add it above the first table, "
                "such as takes_effect = 2030-01-31T12:00:00Z"
            )
    except ConfigError as error:
        return replace(config, staged_error=str(error))
    return replace(config, staged=staged)


def with_ion_contacts(fleet: Fleet, path: Path) -> Fleet:
    try:
        contacts = read_ion_plan(fleet.ion_plan, fleet.timing.epoch_s)
    except ContactPlanError as error:
        raise ConfigError(f"{path}: contact_plan: {error}") from None
    more = tuple(
        ScheduledContact(c.sender, c.receiver, c.start_s, c.end_s, c.rate_bps, c.light_time_s)
        for c in contacts
    )
    return replace(fleet, contacts=fleet.contacts + more)


def _fleet_for(file: AgentFile, key: bytes, path: Path) -> Fleet:
    fleet = with_ion_contacts(load_fleet(path), path)
    check_against(file, fleet)
    if fleet.by_name[file.name].public_key != public_key(key):
        raise ConfigError(
            f"{path}: agents.{file.name}.public_key does not belong to {file.key_path}, "
            f"whose public key is {encode_key(public_key(key))}"
        )
    return fleet
