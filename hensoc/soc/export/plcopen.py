"""A function block as a PLCopen XML project (TC6, version 2.01), which most engineering tools import."""

import re
from datetime import UTC, datetime
from importlib.metadata import version
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from hensoc.soc.export.declarations import Declaration, parts_of

_NAMESPACE = "http://www.plcopen.org/xml/tc6_0201"
_XHTML = "http://www.w3.org/1999/xhtml"
_SECTIONS = {"VAR_INPUT": "inputVars", "VAR_OUTPUT": "outputVars", "VAR CONSTANT": "localVars", "VAR": "localVars"}


def plcopen_xml(structured_text: str) -> str:
    block = parts_of(structured_text)
    project = Element("project", xmlns=_NAMESPACE)
    now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    product = {"companyName": "hensoc", "productName": "hensoc", "productVersion": version("hensoc")}
    SubElement(project, "fileHeader", product, creationDateTime=now)
    coordinates = SubElement(SubElement(project, "contentHeader", name=block.name), "coordinateInfo")
    for language in ("fbd", "ld", "sfc"):
        SubElement(SubElement(coordinates, language), "scaling", x="1", y="1")
    types = SubElement(project, "types")
    SubElement(types, "dataTypes")
    pou = SubElement(SubElement(types, "pous"), "pou", name=block.name, pouType="functionBlock")
    interface = SubElement(pou, "interface")
    for section, declarations in block.sections.items():
        listed = SubElement(interface, _SECTIONS[section], {"constant": "true"} if "CONSTANT" in section else {})
        listed.extend(map(_variable, declarations))
    _text(SubElement(pou, "body"), "ST", block.body)
    _text(pou, "documentation", re.sub(r"\n +", "\n", block.comment))
    SubElement(SubElement(project, "instances"), "configurations")
    indent(project, " ")
    return f'<?xml version="1.0" encoding="utf-8"?>\n{tostring(project, "unicode")}\n'


def _variable(declared: Declaration) -> Element:
    variable = Element("variable", name=declared.name)
    kind = SubElement(variable, "type")
    if declared.length:
        array = SubElement(kind, "array")
        SubElement(array, "dimension", lower="0", upper=str(declared.length - 1))
        kind = SubElement(array, "baseType")
    SubElement(kind, declared.kind)
    if declared.values:
        start = SubElement(variable, "initialValue")
        items = SubElement(start, "arrayValue") if declared.length else None
        for value in declared.values:
            SubElement(start if items is None else SubElement(items, "value"), "simpleValue", value=value)
    if declared.comment:
        _text(variable, "documentation", declared.comment)
    return variable


def _text(parent: Element, tag: str, text: str) -> None:
    SubElement(SubElement(parent, tag), "xhtml", xmlns=_XHTML).text = text
