"""A store-and-forward network: BPv7 bundles over sealed, reliable UDP links."""

from transports.config import GatewayConfig, NodeConfig, Peer
from transports.contacts import Contact, ContactPlanError, read_ion_plan
from transports.custody import Delivery
from transports.index import StoreError, StoreFull
from transports.keys import generate_key, public_key
from transports.links import LinkStats
from transports.node import BundleInfo, Node, StoreStats
from transports.origin import FileSlice
from transports.records import GATEWAY, BundleId
from transports.sealing import SEAL_OVERHEAD_BYTES
from transports.udp import Socket, open_udp

__all__ = [
    "GATEWAY",
    "SEAL_OVERHEAD_BYTES",
    "BundleId",
    "BundleInfo",
    "Contact",
    "ContactPlanError",
    "Delivery",
    "FileSlice",
    "GatewayConfig",
    "LinkStats",
    "Node",
    "NodeConfig",
    "Peer",
    "Socket",
    "StoreError",
    "StoreFull",
    "StoreStats",
    "generate_key",
    "open_udp",
    "public_key",
    "read_ion_plan",
]
