"""A first bridge file for a model. It fits the simulated plant as it is; for a real one, change the nodes."""

import json
import math
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any

from hensoc import units
from hensoc.case.toml_input import parse_toml
from hensoc.errors import InputError
from hensoc.files import write_atomic
from hensoc.services.bridge.bridge_file import BRIDGE_FORMAT, BridgeFile, TimingTable, bridge_from_data
from hensoc.services.bridge.certificates import ensure_certificate
from hensoc.soc.law.model import Model, TrainedSensor

_STATUS = ("request", "mode", "watchdog", "heartbeat", "alarm", "message")
_REMARKS = {
    "server": "Copy the server's certificate to `trusted`, and have the server trust `certificate`.",
    "timing": "Seconds. Take the interval from hensoc loop, and the watchdog time from the control system.",
    "sensors": "Each unit and range is a guess. Write those of the instrument.",
}


def starter_data(model: Model) -> dict[str, Any]:
    moved = model.law.handles.names
    status = {key: f"ns=2;s=hensoc.{key}" for key in _STATUS}
    sensors = {sensor.name: _sensor_point(sensor) for sensor in model.sensors if sensor.name not in moved}
    handles: dict[str, dict[str, Any]] = {}
    writable = [status[key] for key in ("mode", "watchdog", "alarm", "message")]
    for handle in model.law.handles.each:
        tag = handle.name
        low = handle.start - handle.span if handle.lower is None else handle.lower
        high = handle.start + handle.span if handle.upper is None else handle.upper
        handles[tag] = {
            "position": _point(f"{tag}.PV", handle.unit, low, high),
            "setpoint": _point(f"{tag}.SP", handle.unit, low, high),
            **{key: f"ns=2;s={tag}.{key}" for key in ("remote", "low", "high", "recommendation")},
        }
        writable += [handles[tag]["setpoint"]["node"], handles[tag]["recommendation"]]
    server = {"url": "opc.tcp://127.0.0.1:4840", "certificate": "bridge.der", "key": "bridge.key"}
    return {
        "format": BRIDGE_FORMAT,
        "model": model.name,
        "service": BridgeFile.model_fields["service"].default,
        "server": server | {"trusted": "server.der", "writable": writable},
        "timing": TimingTable().model_dump(include={"scan", "interval", "watchdog"}),
        "status": status,
        "sensors": sensors,
        "handles": handles,
    }


def _sensor_point(sensor: TrainedSensor) -> dict[str, Any]:
    unit = sensor.plant_unit or sensor.unit
    factor, offset = units.conversion(unit, sensor.unit, density=sensor.density)
    return _point(f"{sensor.name}.PV", unit, (sensor.low - offset) / factor, (sensor.high - offset) / factor)


def _point(name: str, unit: str, low: float, high: float) -> dict[str, Any]:
    if not unit and -0.1 <= low <= high <= 1.1:  # a fraction, as a noisy sensor reads it
        return {"node": f"ns=2;s={name}", "unit": "%", "range": [0, 100]}
    room = max(high - low, abs(high), abs(low)) or 1.0
    digits = -math.floor(math.log10(room))
    ends = [round(end, digits) if digits > 0 else round(round(end), digits) for end in (low - room, high + room)]
    return {"node": f"ns=2;s={name}", "unit": unit, "range": [max(ends[0], 0) if low >= 0 else ends[0], ends[1]]}


def bridge_text(data: Mapping[str, Any]) -> str:
    """TOML with a line for each point, which a general writer would spread over eight."""
    lines = [f"{key} = {_inline(value)}" for key, value in data.items() if not isinstance(value, dict)]
    for name, table in data.items():
        if name == "handles":
            for tag, handle in table.items():
                lines += ["", f"[handles.{_inline(tag)}]", *(f"{key} = {_inline(x)}" for key, x in handle.items())]
        elif isinstance(table, dict):
            lines += ["", f"[{name}]", *([f"# {_REMARKS[name]}"] if name in _REMARKS else [])]
            lines += [f"{_inline(key) if name == 'sensors' else key} = {_inline(x)}" for key, x in table.items()]
    return "\n".join(lines) + "\n"


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_inline(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list) and value and isinstance(value[0], str):
        return "[\n" + "".join(f"    {_inline(item)},\n" for item in value) + "]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def write_bridge(path: Path, data: Mapping[str, Any]) -> BridgeFile:
    """Also makes the bridge's certificate, unless it is there."""
    _require_new(path)
    text = bridge_text(data)
    file = bridge_from_data(parse_toml(text, str(path)), path)
    if file.server.certificate and file.server.key:
        ensure_certificate(file.beside(file.server.certificate), file.beside(file.server.key), "bridge")
    write_atomic(path, text)
    return file


def watchdog_code() -> str:
    return resources.files("hensoc.services.bridge").joinpath("watchdog.st").read_text(encoding="utf-8")


def write_watchdog_code(path: Path) -> None:
    _require_new(path)
    write_atomic(path, watchdog_code())


def _require_new(path: Path) -> None:
    if path.exists():
        raise InputError(f"{path}: this file exists, and is not replaced. Choose another name.")
