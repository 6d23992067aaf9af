"""Whether the server's nodes are what the file says: present, of a fitting type, open to us, and in the stated unit."""

import math
from dataclasses import dataclass, field
from typing import Any

from asyncua import ua

from hensoc import units
from hensoc.errors import InputError
from hensoc.services.bridge.bridge_file import BridgeFile, Kind, NodeUse
from hensoc.services.bridge.connection import REALS, Connection

_Type = ua.VariantType
_WIDE_INTEGERS = (_Type.Int16, _Type.UInt16, _Type.Int32, _Type.UInt32, _Type.Int64, _Type.UInt64)
_NUMBERS = (*REALS, *_WIDE_INTEGERS, _Type.SByte, _Type.Byte)
_FITTING: dict[Kind, tuple[tuple[ua.VariantType, ...], str]] = {
    "number": (_NUMBERS, "a number"),
    "real": (REALS, "Float or Double"),
    "flag": ((_Type.Boolean, *_NUMBERS), "Boolean or a number"),
    "text": ((_Type.String,), "String"),
}
_READABLE, _WRITABLE = 1, 2
# The US barrel of oil has several definitions that differ in the fifth digit.
_SAME_UNIT = 1e-3


@dataclass
class NodeReport:
    use: NodeUse
    type: str = ""
    access: str = ""
    value: Any = None
    status: str = ""
    unit: str = ""
    """As the server states it, if it does."""
    faults: list[str] = field(default_factory=list)


async def check_nodes(file: BridgeFile, connection: Connection) -> list[NodeReport]:
    """Reads only. It also tells the connection each node's type."""
    nodes, attribute = list(connection.ids), ua.AttributeIds
    columns = [
        await connection.attributes(list(connection.ids.values()), wanted)
        for wanted in (attribute.Value, attribute.DataType, attribute.AccessLevel, attribute.UserAccessLevel)
    ]
    rows = dict(zip(nodes, zip(*columns, strict=True), strict=True))
    analogue = [use.node for use in file.uses() if use.point and _content(rows[use.node][1]) is not None]
    stated_units = await connection.properties(list(dict.fromkeys(analogue)), "EngineeringUnits")
    reports, first_nodes = [], dict[ua.NodeId, NodeUse]()
    for use in file.uses():
        value, declared, access, user_access = rows[use.node]
        reports.append(report := NodeReport(use, value=_content(value)))
        report.status = value.StatusCode.name if value.StatusCode else "Good"
        if _content(declared) is None:
            report.faults.append(f"the server has no variable {use.node} ({report.status}).")
            continue
        if (first := first_nodes.setdefault(connection.ids[use.node], use)).node != use.node:
            report.faults.append(f"{use.node} is another spelling of the node of {first.place}.")
        connection.types[use.node] = kind = _type_of(_content(declared), value)
        level = (_content(access) or 0) & (_READABLE | _WRITABLE)
        if _content(user_access) is not None:
            level &= _content(user_access)
        report.type, report.access = kind.name, ("none", "read", "write", "read, write")[level]
        report.faults += _type_faults(use, kind, report.value, use.node == file.status.watchdog)
        if not level & _READABLE or (use.written and not level & _WRITABLE):
            needed = "read and write" if use.written else "read"
            report.faults.append(f"the bridge must {needed} {use.node}, but its access is: {report.access}.")
        if use.point and isinstance(stated := stated_units.get(use.node), ua.EUInformation):
            report.unit = stated.DisplayName.Text or ""
            if _differ(report.unit, use.point.unit):
                report.faults.append(f"the file says '{use.point.unit}', but {use.node} is in {report.unit}.")
    return reports


def faults_of(reports: list[NodeReport]) -> list[str]:
    return [f"{report.use.place}: {fault}" for report in reports for fault in report.faults]


def _content(result: ua.DataValue) -> Any:
    return result.Value.Value if result.Value and not (result.StatusCode and result.StatusCode.is_bad()) else None


def _type_of(declared: ua.NodeId, value: ua.DataValue) -> ua.VariantType:
    """An abstract type, an enumeration or a vendor's subtype shows what it is made of only in its value."""
    number = declared.Identifier
    if declared.NamespaceIndex == 0 and isinstance(number, int) and 0 < number <= _Type.String.value:
        return _Type(number)
    return _Type(value.Value.VariantType.value) if value.Value else _Type.Null


def _type_faults(use: NodeUse, kind: ua.VariantType, value: Any, is_counter: bool) -> list[str]:
    fitting, words = ((*REALS, *_WIDE_INTEGERS), "a number of 16 bits or more") if is_counter else _FITTING[use.kind]
    if isinstance(value, list):
        return [f"{use.node} is an array, and must be a single value."]
    unknown_while_bad = kind is _Type.Null and not use.written
    return (
        [] if kind in fitting or unknown_while_bad else [f"{use.node} has the type {kind.name}, and must be {words}."]
    )


def _differ(stated: str, given: str) -> bool:
    """A unit that hensoc cannot read proves nothing."""
    try:
        units.conversion(stated, f"{stated} ")
    except InputError:
        return False
    try:
        # The space keeps K from being taken as a difference.
        factor, offset = units.conversion(stated, f"{given} ")
    except InputError:
        return bool(stated)
    return bool(stated) and not (math.isclose(factor, 1, rel_tol=_SAME_UNIT) and abs(offset) < _SAME_UNIT)
