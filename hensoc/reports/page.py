"""The one page layout of every report: an answer, key figures, then sections of text, tables and figures."""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from hensoc.reports.numbers import cell


@dataclass(frozen=True)
class Fact:
    """A key figure at the top of the page."""

    label: str
    value: str
    remark: str = ""


@dataclass(frozen=True)
class ReportTable:
    """Floats are formatted and aligned, and None is blank. `highlight` holds the numbers of rows that stand out."""

    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    caption: str = ""
    highlight: Sequence[int] = ()


@dataclass(frozen=True)
class Figure:
    """`svg` goes into the page as it is, so it must come from `figures.to_svg` or the grid diagram."""

    svg: str
    caption: str


@dataclass(frozen=True)
class Notice:
    """A warning that the reader must not miss."""

    text: str


@dataclass(frozen=True)
class Code:
    text: str


@dataclass(frozen=True)
class Details:
    """Blocks that stay folded until the reader opens them."""

    summary: str
    blocks: Sequence["Block"]


Block = str | ReportTable | Figure | Notice | Code | Details


@dataclass(frozen=True)
class Section:
    heading: str
    blocks: Sequence[Block]


def render_page(
    title: str, answer: str, facts: Sequence[Fact], sections: Sequence[Section], notices: Sequence[str] = ()
) -> str:
    """One self-contained HTML file. All text is escaped, and the page may neither run nor fetch anything."""
    environment = Environment(
        loader=PackageLoader("hensoc.reports"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["cell"] = cell
    environment.globals |= {"kind": lambda block: type(block).__name__, "numeric_columns": _numeric_columns}
    return environment.get_template("page.html").render(
        title=title, answer=answer, facts=facts, sections=sections, notices=notices, version=version("hensoc")
    )


def _numeric_columns(table: ReportTable) -> list[bool]:
    def numeric(value: Any) -> bool:
        if isinstance(value, str):
            return value.replace(",", "").replace(".", "").removeprefix("-").removesuffix(" %").isdigit()
        return isinstance(value, int | float) and not isinstance(value, bool)

    return [any(numeric(row[column]) for row in table.rows) for column in range(len(table.header))]
