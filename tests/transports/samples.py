"""Bundles from other stacks, if the folder beside the repository is there, and some of our own."""

import json
from dataclasses import replace
from pathlib import Path

import pytest

from transports.bp import bundle as bp
from transports.bp.endpoints import Ipn

SHARED = Path(__file__).resolve().parents[3] / "shared"
_FILE = SHARED / "bundles" / "vectors.json"
VECTORS = {v["name"]: v for v in json.loads(_FILE.read_text())} if _FILE.exists() else {}

needs_shared = pytest.mark.skipif(not VECTORS, reason="no ../shared folder")


def names(kind):
    return [name for name, vector in VECTORS.items() if vector["kind"] == kind]


def raw(name):
    return bytes.fromhex(VECTORS[name]["hex"])


def make(payload=b"hello", *extensions, **fields):
    primary = bp.Primary(Ipn(1, 7), Ipn(90, 1), 800_000_000_000, 5, 60_000)
    return bp.Bundle(replace(primary, **fields), (*extensions, bp.Block(bp.PAYLOAD, 1, payload)))
