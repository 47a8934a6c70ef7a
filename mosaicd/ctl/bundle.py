"""`mosaicctl bundle`: decode one binary bundle from any DTN stack, or cancel a stored one."""

from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, BinaryIO

import click

from mosaicd.ctl.daemon import ask, socket_option
from mosaicd.ctl.output import BadInput, json_option, plain, print_json
from transports.bp import bundle as bp
from transports.bp import extensions, rules
from transports.bp.bpsec import AES_GCM, HMAC_SHA2, decode_security
from transports.bp.cbor import BundleError
from transports.bp.reports import decode_report

_MAX_FILE_BYTES = 64 << 20
_SHOWN_BYTES = 32
_BLOCK_NAMES = {
    bp.PAYLOAD: "payload",
    bp.PREVIOUS_NODE: "previous node",
    bp.AGE: "bundle age",
    bp.HOP_COUNT: "hop count",
    bp.BIB: "integrity",
    bp.BCB: "confidentiality",
}
_CONTEXTS = {HMAC_SHA2: "HMAC-SHA2", AES_GCM: "AES-GCM"}


@click.group()
def bundle() -> None:
    """Inspect a bundle file, or cancel a stored bundle."""


@bundle.command()
@click.argument("ids", nargs=-1, required=True, metavar="ID...")
@socket_option
@json_option
def cancel(ids: tuple[str, ...], socket: Path, as_json: bool) -> None:
    """Delete bundles from this agent's store. An ID's first digits are enough.

    A copy that has already reached another node travels on.
    """
    cancelled = []
    try:
        for id in ids:
            cancelled.append(ask(socket, "cancel_bundle", id=id)["id"])
            if not as_json:
                click.echo(f"Cancelled {cancelled[-1]}")
    finally:
        if as_json:
            print_json({"cancelled": cancelled})


@bundle.command()
@click.argument("file", type=click.File("rb"))
@json_option
def inspect(file: BinaryIO, as_json: bool) -> None:
    """Decode the BPv7 bundle in FILE (- for standard input) and list its faults.

    Exits with 1 if a node would refuse the bundle, and with 2 if FILE is not a bundle.
    """
    name = getattr(file, "name", "the input")
    data = file.read(_MAX_FILE_BYTES + 1)
    if len(data) > _MAX_FILE_BYTES:
        raise BadInput(f"{name}: only bundles of up to {_MAX_FILE_BYTES >> 20} MiB are read")
    try:
        document = _describe(bp.decode(data))
    except BundleError as error:
        is_hex = data[:2].lower() == b"9f"
        hint = " It looks like hex text: convert it with `xxd -r -p`." if is_hex else ""
        raise BadInput(f"{name} is not a bundle: {error}.{hint}") from None
    if as_json:
        print_json(document)
    else:
        click.echo("\n".join(plain(line.rstrip()) for line in _lines(document)))
    if not document["acceptable"]:
        raise SystemExit(1)


def _describe(decoded: bp.Bundle) -> dict[str, Any]:
    primary = decoded.primary
    document: dict[str, Any] = {
        "version": bp.VERSION,
        "source": str(primary.source),
        "destination": str(primary.destination),
        "report_to": str(primary.report_to),
        "creation_time_ms": primary.creation_time_ms,
        "sequence": primary.sequence,
        "lifetime_ms": primary.lifetime_ms,
        "flags": primary.flags,
        "crc_type": primary.crc_type,
        "crc_ok": primary.crc_ok,
    }
    if primary.fragment:
        document["fragment_offset"], document["total_adu_length"] = primary.fragment
    document["blocks"] = [
        {
            "type": block.type,
            "number": block.number,
            "flags": block.flags,
            "crc_type": block.crc_type,
            "crc_ok": block.crc_ok,
            "data_hex": block.data.hex(),
            "meaning": _meaning(block, primary),
        }
        for block in decoded.blocks
    ]
    document["problems"] = [fault.value for fault in rules.faults(decoded)]
    document["acceptable"] = not rules.fatal_faults(decoded)
    return document


def _meaning(block: bp.Block, primary: bp.Primary) -> str | None:
    try:
        if block.type == bp.PREVIOUS_NODE:
            return str(extensions.previous_node(block))
        if block.type == bp.AGE:
            return f"{extensions.age_ms(block)} ms"
        if block.type == bp.HOP_COUNT:
            return "{1} of at most {0}".format(*extensions.hop_count(block))
        if block.type in (bp.BIB, bp.BCB):
            security = decode_security(block.data)
            context = _CONTEXTS.get(security.context, f"context {security.context}")
            targets = ", ".join(map(str, security.targets))
            return f"{context} by {security.source} over block {targets}"
        if block.type == bp.PAYLOAD and primary.flags & bp.IS_ADMIN_RECORD:
            report = decode_report(block.data)
            events = " and ".join(event.name.lower() for event in report.events)
            subject = f"{report.source} {report.creation_time_ms}.{report.sequence}"
            return f"status report: {subject} {events}, reason {report.reason}"
    except BundleError as error:
        return f"encrypted or unreadable ({error})"
    return None


def _lines(document: dict[str, Any]) -> list[str]:
    rows = [
        ("source", document["source"]),
        ("destination", document["destination"]),
        ("report to", document["report_to"]),
        ("created", f"{_date(document['creation_time_ms'])}, sequence {document['sequence']}"),
        ("lifetime", f"{document['lifetime_ms'] / 1000:,.3f} s"),
        ("flags", f"{document['flags']:#x}, {_crc(document)}"),
    ]
    if "fragment_offset" in document:
        offset, total = document["fragment_offset"], document["total_adu_length"]
        rows.append(("fragment", f"from byte {offset} of {total}"))
    for block in document["blocks"]:
        name = _BLOCK_NAMES.get(block["type"], "unknown")
        size = len(block["data_hex"]) // 2
        facts = f"{name} (type {block['type']}), {size} bytes, flags {block['flags']:#x}"
        shown = block["data_hex"][: 2 * _SHOWN_BYTES] + ("..." if size > _SHOWN_BYTES else "")
        rows += [(f"block {block['number']}", f"{facts}, {_crc(block)}")]
        rows += [("", block["meaning"] or shown)]
    rows += [("problem", problem) for problem in document["problems"]]
    if not document["acceptable"]:
        rows.append(("verdict", "would be refused"))
    elif document["problems"]:
        rows.append(("verdict", "acceptable all the same: nodes tolerate this"))
    else:
        rows.append(("verdict", "acceptable"))
    return [f"{label:<12} {value}" for label, value in rows]


def _crc(block: dict[str, Any]) -> str:
    name = ("no CRC", "CRC-16", "CRC-32C")[block["crc_type"]]
    return f"{name} {'good' if block['crc_ok'] else 'BAD'}" if block["crc_type"] else name


def _date(time_ms: int) -> str:
    if not time_ms:
        return "at an unknown time"
    try:
        when = datetime.fromtimestamp(bp.DTN_EPOCH_S, UTC) + timedelta(milliseconds=time_ms)
    except OverflowError:
        return f"{time_ms} ms after 2000"
    return when.isoformat(timespec="milliseconds")
