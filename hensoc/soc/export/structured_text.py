"""A model as one IEC 61131-3 function block that follows the rules of soc/law/instants.py and trust.py."""

import re
import textwrap
from bisect import bisect_right
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined, Template
from numpy.typing import ArrayLike

from hensoc.errors import InputError
from hensoc.numerics.qp import HARD
from hensoc.soc.export.declarations import parts_of
from hensoc.soc.export.names import exported_laws, identifiers, origin, plain
from hensoc.soc.law import responses, trust
from hensoc.soc.law.control_law import Law
from hensoc.soc.law.controller import rules_of
from hensoc.soc.law.envelope import Envelope
from hensoc.soc.law.estimators import LEAST_DRIVING_FORCE, JaeschkeTemperatures, Perceptron
from hensoc.soc.law.instants import Evaluator, constraint_name
from hensoc.soc.law.model import Model
from hensoc.soc.law.polynomial import Polynomial
from hensoc.soc.law.readings import Quality, Reason, Timing
from hensoc.soc.law.tags import Tags


class Precision(NamedTuple):
    """What a controller's arithmetic can resolve. The tolerances are relative."""

    bits: int
    hard: float
    """The softness of a row that must hold."""
    missed: float
    """A row that is missed by less is kept."""
    no_effect: float
    """A row whose slope is smaller than this share of the largest has none."""
    sum_within: float
    step_within: float
    largest: float = 1e30
    """It stands for infinity. Some compilers refuse a larger literal, whatever its type."""


LREAL = Precision(64, HARD, 1e-11, 1e-12, 1e-13, 1e-6)
REAL = Precision(32, 1e-6, 1e-6, 1e-6, 3e-7, 1e-4)
_LOOP = re.compile(r"\bFOR (\w+) := (.+?) TO (.+?) DO|END_FOR;|\(\*.*?\*\)")


def structured_text(model: Model, fallbacks: bool = True, sha256: str = "", precision: Precision = LREAL) -> str:
    """The source of a function block: one call is one scan of the control law."""
    laws, tags = exported_laws(model, fallbacks), Tags(model)
    rows = list(dict.fromkeys(constraint_name(*row) for law in laws.values() for row in law.rows))
    real, coverage = partial(_real, precision), model.safeguards.coverage if model.safeguards else None
    tables: dict[tuple[str, tuple[str, ...]], str] = {}

    def table(name: str, values: ArrayLike) -> str:
        """The name of a constant array with these values, row after row. Laws share those of the same meaning."""
        flat, meaning = np.ravel(values), re.sub(r"^LAW\d+_", "", name)
        return tables.setdefault((meaning, tuple(map(real if flat.dtype.kind == "f" else str, flat.tolist()))), name)

    text = _template(precision).render(
        model=model,
        block=identifiers([model.name])[model.name],
        origin=origin(model, sha256),
        tags=tags,
        handles=model.law.handles,
        laws=[(failed, law, Envelope(model, tags, law.sensors)) for failed, law in laws.items()],
        most_constraints=max(len(law.constraints) for law in laws.values()),
        rows=rows,
        word=identifiers(tags.names),
        row_word=identifiers(rows),
        constraint_name=constraint_name,
        table=table,
        precision=precision,
        rules=rules_of(Evaluator(model), Timing()),
        response=coverage and coverage.response,
        trust=trust,
        responses=responses,
        Hold=trust.Hold,
        Fault=responses.Fault,
        least_force=LEAST_DRIVING_FORCE,
        widest=max(map(_widest, laws.values())),
        Quality=Quality,
        Reason=Reason,
    )
    # Only now is it known which tables the code uses. No user's text can hold a brace.
    declarations = "\n".join(_declaration(name, values) for (_, values), name in tables.items())
    text = _with_while_loops(text).replace("{tables}", declarations) + "\n"
    return text if precision.bits == 64 else re.sub(r"(?<=: )LREAL|(?<=OF )LREAL|(?<=DINT_TO_)LREAL\b", "REAL", text)


def within_memory(model: Model, kilobytes: float, precision: Precision = LREAL) -> Model:
    """The model with as many of its fallbacks, in their order, as let the block's data fit."""

    def with_first(count: int) -> Model:
        return replace(model, fallbacks=dict(list(model.fallbacks.items())[:count]))

    def size(count: int) -> float:
        return parts_of(structured_text(with_first(count), precision=precision)).memory / 1000

    fitting = bisect_right(range(len(model.fallbacks) + 1), kilobytes, key=size)
    if not fitting:
        advice = "Design it with --max-sensors" + (", or export it with --real." if precision is LREAL else ".")
        raise InputError(f"--max-kb {kilobytes:g}: the main law alone takes {size(0):,.0f} kB. {advice}")
    return with_first(fitting - 1)


@cache
def _template(precision: Precision) -> Template:
    environment = Environment(
        loader=PackageLoader("hensoc.soc.export", "."), undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"real": partial(_real, precision), "plain": plain}
    return environment.get_template("block.st.jinja")


def _with_while_loops(text: str) -> str:
    """Some compilers skip a FOR whose bounds are equal, which would leave setpoints of zero."""
    counters: list[str] = []

    def rewritten(found: re.Match[str]) -> str:
        if found[1]:
            counters.append(found[1])
            return f"{found[1]} := {found[2]}; WHILE {found[1]} <= {found[3]} DO"
        return "{0} := {0} + 1; END_WHILE;".format(counters.pop()) if found[0] == "END_FOR;" else found[0]

    return _LOOP.sub(rewritten, text)


def _widest(law: Law) -> int:
    """The most intermediate values, other than scaled readings, that an estimate holds at once."""
    parts = (law.gradient, law.excess, law.weights, law.slopes)
    widths = [x.projection.shape[1] for x in parts if isinstance(x, Polynomial) and x.projection is not None]
    if isinstance(law.gradient, Perceptron):
        widths += [layer.bias.size for layer in law.gradient.layers]
    elif isinstance(law.gradient, JaeschkeTemperatures):
        widths.append(len(law.gradient.branches))
    return max(widths, default=0)


def _real(precision: Precision, value: float) -> str:
    """A literal with every digit that counts. The standard wants a decimal point, and has no infinity."""
    value = min(max(float(value), -precision.largest), precision.largest) * (abs(value) > 2 / precision.largest) + 0.0
    mantissa, _, exponent = str(value if precision.bits == 64 else np.float32(value)).partition("e")
    return mantissa + ("" if "." in mantissa else ".0") + (f"E{int(exponent)}" if exponent else "")


def _declaration(name: str, values: tuple[str, ...]) -> str:
    head = f"    {name} : ARRAY[0..{len(values) - 1}] OF {'LREAL' if '.' in values[0] else 'DINT'} := ["
    lines = textwrap.wrap(", ".join(values), 110, break_on_hyphens=False)
    return head + "".join(f"\n        {line}" if len(values) > 3 else line for line in lines) + "];"
