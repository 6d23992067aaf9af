"""Read a DWSIM flowsheet (.dwxmz or .dwxml) without DWSIM."""

import hashlib
import io
import json
import math
import re
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, ParseError, TreeBuilder

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import XMLParser

from hensoc.errors import InputError, listing, suggest
from hensoc.files import read_bytes, unicode_encoding

MAX_BYTES = 128 * 2**20
MAX_ELEMENTS = 2_000_000
MAX_DEPTH = 100
MAX_ARCHIVE_ENTRIES = 100

_KINDS = {
    "MaterialStream": "stream",
    "EnergyStream": "energy stream",
    "HeatExchanger": "exchanger",
    "NodeOut": "splitter",
    "NodeIn": "mixer",
    "OT_Recycle": "recycle",
    "OT_EnergyRecycle": "energy recycle",
    "OT_Adjust": "adjust",
    "OT_Spec": "spec",
}
# Blocks that run code of their own, or load another file or component that can.
_PROGRAMS = {"CustomUO", "Controller_Python", "PythonController", "ExcelUO", "CapeOpenUO", "FlowsheetUO", "Flowsheet"}
_PHASE_PREFIXES = {"0": "", "2": "vapour."}
# The elements that files of DWSIM 3 and before call otherwise. DWSIM renames them as it loads such a file.
_OLD_NAMES = {"TipoObjeto": "ObjectType", "Nome": "Name", "Tipo": "Type", "SPMProperties": "Properties"}
_MODE_KEYS = ("SpecType", "CalculationMode", "OperationMode", "CalcMode")
_LINK = re.compile(r"(Manipulated|Controlled|Referenced|Source|Target)ObjectData(\d?)")


class Link(NamedTuple):
    """The property that a logical block reads or sets."""

    id: str
    code: str


@dataclass(frozen=True)
class Block:
    """A stream, unit operation or logical block.

    `fields` holds its saved settings and results as text, in DWSIM's SI units. `inlets` and `outlets` hold the tags
    of what is attached, in port order.
    """

    id: str
    tag: str
    kind: str
    active: bool
    fields: dict[str, str]
    inlets: tuple[str, ...]
    outlets: tuple[str, ...]
    inlet_ids: tuple[str, ...]
    outlet_ids: tuple[str, ...]
    links: dict[str, Link]
    """By role: Manipulated, Controlled, Referenced, Source, Target, Target2 and so on."""
    switched: bool = False
    """Whether hensoc runs it in another mode than the saved one."""

    @property
    def mode_key(self) -> str:
        """The field that decides which of its properties are inputs."""
        return next((key for key in _MODE_KEYS if key in self.fields), "")

    def number(self, field: str) -> float | None:
        """A saved number, or None when it is missing or not finite."""
        try:
            value = float(self.fields.get(field, ""))
        except ValueError:
            return None
        return value if math.isfinite(value) else None

    @property
    def calculated(self) -> bool:
        return self.fields.get("Calculated") == "true"

    @property
    def is_feed(self) -> bool:
        return self.kind in ("stream", "energy stream") and not self.inlets

    @property
    def adjusts_while_solving(self) -> bool:
        return self.kind == "adjust" and self.active and self.fields.get("SimultaneousAdjust") == "true"


@dataclass(frozen=True)
class Flowsheet:
    """What a flowsheet file says. `scripts` names every part of it that can run code."""

    path: Path
    digest: bytes
    blocks: tuple[Block, ...]
    compounds: tuple[str, ...]
    property_packages: tuple[str, ...]
    scripts: tuple[str, ...]
    python_net_scripts: tuple[str, ...]
    """Those that DWSIM runs in a Python of its own, and not in IronPython."""
    spreadsheet_writes: bool
    display_units: dict[str, str]

    @cached_property
    def _by_id(self) -> dict[str, Block]:
        return {block.id: block for block in self.blocks}

    def by_id(self, block_id: str) -> Block:
        return self._by_id[block_id]

    @cached_property
    def logical_blocks(self) -> list[Block]:
        return [block for block in self.blocks if block.active and block.links]

    @cached_property
    def lagging_blocks(self) -> list[Block]:
        """Those that DWSIM does not iterate: each hands its value on once a solve."""
        return [*self.of_kind("energy recycle"), *(block for block in self.logical_blocks if "Target" in block.links)]

    @property
    def lags(self) -> bool:
        return self.spreadsheet_writes or bool(self.lagging_blocks)

    def block(self, tag: str) -> Block:
        found = [block for block in self.blocks if block.tag == tag]
        if not found:
            tags = (block.tag for block in self.blocks)
            raise InputError(f"{self.path.name} has nothing tagged '{tag}'. {suggest(tag, tags)}")
        if len(found) > 1:
            raise InputError(f"{self.path.name} has {len(found)} objects tagged '{tag}'. Rename all but one in DWSIM.")
        return found[0]

    def of_kind(self, *kinds: str) -> list[Block]:
        return [block for block in self.blocks if block.kind in kinds and block.active]


def read_flowsheet(path: Path) -> Flowsheet:
    """Read a flowsheet. Nothing in it is run."""
    suffix = path.suffix.lower()
    if suffix not in (".dwxmz", ".dwxml", ".xml"):
        raise InputError(f"{path}: a DWSIM flowsheet ends in .dwxmz or .dwxml. In DWSIM, use Save As with one of them.")
    content = read_bytes(path, MAX_BYTES)
    digest = hashlib.sha256(content).digest()
    if suffix == ".dwxmz":
        content = _unzip(content, path)
    elif content.startswith(b"PK\x03\x04"):
        raise InputError(f"{path}: this is a compressed flowsheet, and DWSIM goes by the name. Rename it to .dwxmz.")
    root = _parse(content, path)
    if root.tag != "DWSIM_Simulation_Data":
        raise InputError(f"{path}: this is XML, but not a DWSIM flowsheet.")
    packages = root.findall("PropertyPackages/PropertyPackage")
    return Flowsheet(
        path=path,
        digest=digest,
        blocks=tuple(_blocks(root)),
        compounds=tuple(_text(compound, "Name") for compound in root.findall("Compounds/Compound")),
        property_packages=tuple(_text(package, "ComponentName") or _class_name(package) for package in packages),
        scripts=tuple(dict.fromkeys(_scripts(root))),
        python_net_scripts=tuple(_python_net_scripts(root)),
        spreadsheet_writes=any("SETPROPVAL" in (sheets.text or "").upper() for sheets in root.iter("RGFData")),
        display_units={unit.tag: (unit.text or "").strip() for unit in root.findall("Settings/SelectedUnitSystem1/*")},
    )


def python_net_fault(flowsheet: Flowsheet) -> str:
    """DWSIM would start a second Python inside hensoc's, which pythonnet refuses."""
    return (
        f"Python.NET cannot run under hensoc, and these use it: {listing(flowsheet.python_net_scripts)}. "
        "Choose IronPython for them in DWSIM."
    )


def _unzip(content: bytes, path: Path) -> bytes:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            entries = archive.infolist()
            # DWSIM unpacks every entry, so all of them count.
            if len(entries) > MAX_ARCHIVE_ENTRIES or sum(entry.file_size for entry in entries) > MAX_BYTES:
                raise InputError(
                    f"{path}: the archive is over the limit of {MAX_BYTES // 2**20} MiB unpacked "
                    f"or {MAX_ARCHIVE_ENTRIES} entries."
                )
            documents = [entry for entry in entries if entry.filename.lower().endswith(".xml")]
            if len(documents) != 1:
                raise InputError(f"{path}: a flowsheet archive holds one .xml file, and this holds {len(documents)}.")
            if documents[0].flag_bits & 1:
                raise InputError(f"{path}: the flowsheet has a password. Save a copy without one in DWSIM.")
            if documents[0].compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise InputError(f"{path}: the archive is not compressed as DWSIM does it. Save it again in DWSIM.")
            with archive.open(documents[0]) as document:
                return document.read(documents[0].file_size + 1)
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, OverflowError, ValueError) as error:
        raise InputError(
            f"{path}: not a readable .dwxmz archive ({error}). If it is plain XML, rename it to .dwxml."
        ) from error


class _BoundedBuilder(TreeBuilder):
    def __init__(self, path: Path) -> None:
        super().__init__()
        self._path, self._elements, self._depth = path, 0, 0

    def start(self, tag: str, attrs: dict[str, str], /) -> Element:
        self._elements += 1 + len(attrs)
        self._depth += 1
        if self._elements > MAX_ELEMENTS or self._depth > MAX_DEPTH:
            raise InputError(
                f"{self._path}: the XML is over the limit of {MAX_ELEMENTS:,} elements or {MAX_DEPTH} levels."
            )
        return super().start(_OLD_NAMES.get(tag, tag), attrs)

    def end(self, tag: str, /) -> Element:
        self._depth -= 1
        return super().end(_OLD_NAMES.get(tag, tag))


def _parse(content: bytes, path: Path) -> Element:
    try:
        # An editor that saves as UTF-16 leaves the declaration saying UTF-8, so the mark decides.
        encoding = unicode_encoding(content)
        parser = XMLParser(target=_BoundedBuilder(path), forbid_dtd=True)
        parser.feed(content.decode(encoding).lstrip() if encoding else content.lstrip())
        return parser.close()
    except InputError:
        raise
    except DefusedXmlException as error:
        raise InputError(f"{path}: the XML declares a document type or entities, which no flowsheet does.") from error
    except (ParseError, LookupError, ValueError) as error:
        raise InputError(f"{path}: the XML is damaged ({error}). Save it again in DWSIM.") from error


def _text(element: Element, child: str) -> str:
    """An old file has some elements twice once they are renamed, and only one of them filled."""
    return next(filter(None, ((found.text or "").strip() for found in element.findall(child))), "")


def _class_name(element: Element) -> str:
    return _text(element, "Type").partition(",")[0].rpartition(".")[2]


def _blocks(root: Element) -> Iterator[Block]:
    graphics = {_text(graphic, "Name"): graphic for graphic in root.findall("GraphicObjects/GraphicObject")}
    objects = {_text(item, "Name"): item for item in root.findall("SimulationObjects/SimulationObject")}
    tags = {name: graphics[name].findtext("Tag") or "" for name in objects if name in graphics}
    adjusting = _text(root, "Settings/SimultaneousAdjustSolverEnabled") != "false"

    def attached(graphic: Element, ports: str, attribute: str) -> tuple[str, ...]:
        ends = (port.get(attribute, "") for port in graphic.findall(f"{ports}/Connector"))
        return tuple(end for end in ends if end in tags)

    for name, tag in tags.items():
        graphic, item = graphics[name], objects[name]
        fields = _fields(item)
        if not adjusting:
            fields.pop("SimultaneousAdjust", None)
        inlets = attached(graphic, "InputConnectors", "AttachedFromObjID")
        outlets = attached(graphic, "OutputConnectors", "AttachedToObjID")
        yield Block(
            id=name,
            tag=tag,
            kind=_KINDS.get(_text(graphic, "ObjectType"), _class_name(item).lower()),
            active=_text(graphic, "Active") != "false",
            fields=fields,
            inlets=tuple(tags[end] for end in inlets),
            outlets=tuple(tags[end] for end in outlets),
            inlet_ids=inlets,
            outlet_ids=outlets,
            links={
                role[1] + role[2]: Link(child.attrib["ID"], child.get("Property", ""))
                for child in item
                if (role := _LINK.fullmatch(child.tag)) and child.get("ID") in tags
            },
        )


def _fields(item: Element) -> dict[str, str]:
    fields = {child.tag: (child.text or "").strip() for child in item if len(child) == 0}
    for phase in item.findall("Phases/Phase"):
        prefix = _PHASE_PREFIXES.get(_text(phase, "ID"))
        if prefix is not None:
            fields |= {prefix + value.tag: (value.text or "").strip() for value in phase.findall("Properties/*")}
    for number, ratio in enumerate(item.findall("SplitRatios/SplitRatio"), start=1):
        fields[f"SR{number}"] = (ratio.text or "").strip()
    return fields


def _scripts(root: Element) -> Iterator[str]:
    for script in root.findall("ScriptItems/*"):
        yield f"script '{_text(script, 'Title') or 'untitled'}'"
    graphics = {_text(graphic, "Name"): graphic for graphic in root.findall("GraphicObjects/GraphicObject")}
    for item in root.findall("SimulationObjects/*"):
        graphic = graphics.get(_text(item, "Name"), item)
        if {_class_name(item), _text(graphic, "ObjectType")} & _PROGRAMS or _has_script(item):
            yield f"block '{_text(graphic, 'Tag') or _text(item, 'Name')}'"
    for section in root:
        if section.tag not in ("ScriptItems", "SimulationObjects") and _has_script(section):
            yield f"code in {section.tag}"
    if any(_sheet_has_script(sheets.text or "") for sheets in root.iter("RGFData")):
        yield "a spreadsheet script"


def _python_net_scripts(root: Element) -> Iterator[str]:
    for script in root.findall("ScriptItems/*"):
        if _text(script, "PythonInterpreter") == "Python_NET" and _text(script, "Linked") == "true":
            yield f"script '{_text(script, 'Title') or 'untitled'}'"
    names = {
        _text(item, "Name")
        for item in root.findall("SimulationObjects/*")
        if _text(item, "ExecutionEngine") == "PythonNET"
    }
    for graphic in root.findall("GraphicObjects/GraphicObject"):
        if _text(graphic, "Name") in names and _text(graphic, "Active") != "false":
            yield f"block '{_text(graphic, 'Tag')}'"


def _has_script(element: Element) -> bool:
    return any(
        (inner.text or "").strip() not in ("", "{}", "null")
        for inner in element.iter()
        if inner.tag.startswith(("ScriptText", "ScriptExt_ScriptText", "PythonScript", "PropertyOverrides"))
    )


def _sheet_has_script(text: str) -> bool:
    """Each sheet is a JSON document inside a JSON string. What cannot be read counts as a script."""
    try:
        sheets = json.loads(text or "{}").values()
        return any(json.loads(sheet)["grid"]["head"].get("script") for sheet in sheets)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return True
