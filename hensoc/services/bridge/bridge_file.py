"""The bridge file: which OPC UA node is which tag, and the rules of the connection."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, PrivateAttr, field_validator, model_validator

from hensoc.case.toml_input import NUMBER_OR_TEXT, Number, TomlTable, in_unit, key_path, read_toml, validate
from hensoc.errors import InputError

BRIDGE_FORMAT = 1
MAX_TAGS = 5_000
MAX_AVERAGED_SCANS = 1_000
FROZEN_SCANS = 3
"""A counter that stands still for so many scans has stopped."""
# So that the page and the alarms are never far behind the plant.
_LONGEST_AVERAGE = 60.0

NODE_ID = re.compile(r"(?:ns=(?P<index>\d{1,5});|nsu=(?P<uri>[^;]+);)?(?P<name>i=\d{1,10}|[sgb]=.+)")


def _node_id(text: str) -> str:
    if not NODE_ID.fullmatch(text):
        raise InputError(f"'{text[:80]}' is not a node id. Write it as ns=2;s=TI101.PV, or nsu=URI;s=TI101.PV")
    return text


Node = Annotated[str, AfterValidator(_node_id)]
Seconds = Annotated[float, Field(ge=0.01, le=1e6), in_unit("s"), NUMBER_OR_TEXT]
Quantity = Annotated[Any, NUMBER_OR_TEXT]
Kind = Literal["number", "real", "flag", "text"]


class ServerTable(TomlTable):
    """The control system's OPC UA server. Paths start at the bridge file's folder."""

    url: str
    """Such as opc.tcp://dcs:4840."""
    security: Literal["SignAndEncrypt", "Sign", "None"] = "SignAndEncrypt"
    """How messages are protected."""
    policy: Literal["Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"] = "Basic256Sha256"
    """The algorithms that protect them."""
    certificate: str | None = None
    """The bridge's own certificate (DER or PEM), which the server must trust."""
    key: str | None = None
    """Its private key."""
    trusted: str | None = None
    """The server's certificate. No other is accepted."""
    user: str | None = None
    """The account on the server. By default, anonymous."""
    password_file: str | None = None
    """A file that holds the account's password."""
    writable: list[Node]
    """Every node that the bridge may write."""

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: str) -> str:
        try:
            parts = urlsplit(url)
            sound = parts.scheme == "opc.tcp" and parts.hostname and parts.port
        except ValueError:
            sound = False
        if not sound or "@" in url:
            raise InputError("write it as opc.tcp://HOST:PORT. An account goes in user and password_file")
        return url

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.security != "None" and not (self.certificate and self.key and self.trusted):
            raise InputError(
                f'{self.security} needs certificate, key and trusted. To go without, set security = "None"'
            )
        if self.password_file and not self.user:
            raise InputError("password_file needs a user")
        return self


class TimingTable(TomlTable):
    """When the bridge reads, moves and gives up."""

    scan: Seconds = 5.0
    """The time between two reads, s."""
    interval: Seconds = 300.0
    """The least time between two moves, s."""
    average: Seconds | None = None
    """The law is called so often, with the mean reading, s. By default a quarter of the interval, at most 60."""
    timeout: Seconds = 5.0
    """The longest wait for the server or the service, s."""
    watchdog: Seconds = 30.0
    """The control system's own watchdog time, s. A bridge that was held up for so long sheds."""
    hold_alarm: Seconds = 1800.0
    """A hold that lasts so long in ON raises the alarm, s."""
    bad_answers: Annotated[int, Field(ge=1, le=1000, strict=True)] = 3
    """So many Bad answers in a row shed."""

    @property
    def averaged(self) -> float:
        return self.average or min(self.interval / 4, _LONGEST_AVERAGE)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.averaged > self.interval:
            raise InputError("average is longer than interval, so it would mix readings from before a move")
        if self.watchdog < FROZEN_SCANS * self.scan:
            raise InputError(f"watchdog must be at least {FROZEN_SCANS} scans")
        return self


class StatusTable(TomlTable):
    """The nodes by which the bridge and the control system watch each other."""

    request: Node
    """Read: the mode that the operator asks for. 0 is OFF, 1 ADVISORY and 2 ON."""
    mode: Node
    """Written: the mode that the bridge is in."""
    watchdog: Node
    """Written: a counter that every completed cycle advances."""
    heartbeat: Node
    """Read: a counter that the control system advances at least once a scan."""
    alarm: Node | None = None
    """Written: true after a shed, and during a hold that lasts."""
    message: Node | None = None
    """Written: why the bridge holds or has shed."""
    clock: Node | None = None
    """Read, for a simulator that does not run in real time: its seconds since 1970. It times all but scans."""


class Point(TomlTable):
    """An analogue value in the control system."""

    node: Node
    """Its node id."""
    unit: str
    """Its unit there. A plain fraction is ""."""
    range: tuple[Number, Number]
    """The instrument's range, in that unit. A reading outside is Bad, and nothing is written outside."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.range[0] >= self.range[1]:
            raise InputError("range is [low, high], with low below high")
        return self


class HandleTable(TomlTable):
    """A valve, or one branch of a split."""

    position: Point
    """Read: where it is. For a branch, its flow or its share."""
    setpoint: Point
    """Written in ON. For a branch, its flow or its share."""
    remote: Node
    """Read: true while the control system takes this setpoint from the bridge."""
    low: Node | None = None
    """Read: the operator's low limit, in the setpoint's unit."""
    high: Node | None = None
    """Read: the operator's high limit, in the setpoint's unit."""
    recommendation: Node | None = None
    """Written in ADVISORY and ON: the next position, in the setpoint's unit."""
    max_move: Quantity = None
    """The largest move, in the model's unit or with its own: "2 %". By default the model's largest step."""
    deadband: Quantity = None
    """No move is made unless some handle's is larger than its deadband. By default 1 % of the model's largest step."""
    tolerance: Quantity = None
    """The setpoint is reached when the position is so near. By default 20 % of the model's largest step."""


@dataclass(frozen=True)
class NodeUse:
    """One mention of a node in the file."""

    place: str
    node: str
    kind: Kind
    written: bool = False
    point: Point | None = None
    """What gives its unit and range."""


class BridgeFile(TomlTable):
    """What `hensoc bridge` connects."""

    format: Literal[1]
    """The version of the bridge file format."""
    model: Annotated[str, Field(min_length=1)]
    """The model's name in the service."""
    plant: str = ""
    """This plant's name, where one model serves several."""
    service: str = "127.0.0.1:50051"
    """HOST:PORT of hensoc serve. Credentials come from the HENSOC_* environment variables."""
    token_file: str | None = None
    """A file that holds the token for the service, in place of HENSOC_TOKEN."""
    server: ServerTable
    timing: TimingTable = TimingTable()
    status: StatusTable
    sensors: dict[str, Point] = Field(default_factory=dict, max_length=MAX_TAGS)
    """By the model's tag."""
    handles: dict[str, HandleTable] = Field(min_length=1, max_length=MAX_TAGS)
    """By the model's tag."""
    out_of_service: dict[str, Node] = Field(default_factory=dict, max_length=MAX_TAGS)
    """By exchanger: a flag that is true while it is out of service. Without any, the readings tell."""

    _path: Path = PrivateAttr(Path("bridge.toml"))

    @field_validator("format", mode="before")
    @classmethod
    def _known_format(cls, version: Any) -> Any:
        if type(version) is int and version > BRIDGE_FORMAT:
            raise InputError(f"this release reads bridge format {BRIDGE_FORMAT}, not {version}: upgrade hensoc")
        return version

    @model_validator(mode="after")
    def _check_nodes(self) -> Self:
        writable, first_uses = set(self.server.writable), dict[str, NodeUse]()
        # Without position feedback the setpoint stands in for it, and a split may have one flag or limit for all.
        stand_ins = {x.setpoint.node for x in self.handles.values() if x.position.node == x.setpoint.node}
        for use in self.uses():
            if use.written and use.node not in writable:
                raise InputError(f"{use.place}: {use.node} is written, but is not listed in server.writable")
            if use.node in stand_ins and use.place.endswith(".position"):
                continue
            first = first_uses.setdefault(use.node, use)
            role = use.place.rpartition(".")[2]
            shared = use.place.startswith("handles.") and role in ("remote", "low", "high")
            if first is not use and not (shared and first.place.endswith(f".{role}")):
                raise InputError(f"{use.place}: {use.node} is already the node of {first.place}")
        if not self.status.clock and self.timing.averaged > MAX_AVERAGED_SCANS * self.timing.scan:
            raise InputError(f"timing.average: at most {MAX_AVERAGED_SCANS:,} scans can be averaged")
        return self

    def uses(self) -> Iterator[NodeUse]:
        kinds: dict[str, Kind] = {"alarm": "flag", "message": "text"}
        for key, node in self.status:
            if node:
                written = key in ("mode", "watchdog", "alarm", "message")
                yield NodeUse(key_path("status", key), node, kinds.get(key, "number"), written)
        for tag, point in self.sensors.items():
            yield NodeUse(key_path("sensors", tag), point.node, "number", point=point)
        for exchanger, node in self.out_of_service.items():
            yield NodeUse(key_path("out_of_service", exchanger), node, "flag")
        for tag, handle in self.handles.items():
            place, setpoint = key_path("handles", tag), handle.setpoint
            yield NodeUse(f"{place}.position", handle.position.node, "number", point=handle.position)
            yield NodeUse(f"{place}.setpoint", setpoint.node, "real", True, setpoint)
            yield NodeUse(f"{place}.remote", handle.remote, "flag")
            for key, limit in (("low", handle.low), ("high", handle.high)):
                if limit:
                    yield NodeUse(f"{place}.{key}", limit, "number", point=setpoint)
            if handle.recommendation:
                yield NodeUse(f"{place}.recommendation", handle.recommendation, "real", True, setpoint)

    def beside(self, name: str) -> Path:
        """A file that this one names."""
        return self._path.parent / Path(name.replace("\\", "/")).expanduser()


def bridge_from_data(data: dict[str, Any], path: Path) -> BridgeFile:
    file = validate(BridgeFile, data, str(path))
    file._path = path
    return file


def load_bridge(path: str | os.PathLike[str]) -> BridgeFile:
    return bridge_from_data(read_toml(Path(path)), Path(path))
