"""A model as one IEC 61131-3 function block that follows the rules of soc/law/instants.py."""

import textwrap

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from numpy.typing import ArrayLike

from hensoc.numerics.qp import HARD
from hensoc.soc.export.names import exported_laws, identifiers, origin, plain
from hensoc.soc.law.control_law import Law
from hensoc.soc.law.envelope import Envelope
from hensoc.soc.law.estimators import LEAST_DRIVING_FORCE, JaeschkeTemperatures, Perceptron
from hensoc.soc.law.instants import constraint_name
from hensoc.soc.law.model import Model
from hensoc.soc.law.polynomial import Polynomial
from hensoc.soc.law.readings import Quality, Reason
from hensoc.soc.law.tags import Tags

_UNBOUNDED = 1e100


def structured_text(model: Model, fallbacks: bool = True, sha256: str = "") -> str:
    """The source of a function block: one call is one step of the control law."""
    laws, tags = exported_laws(model, fallbacks), Tags(model)
    rows = list(dict.fromkeys(constraint_name(*row) for law in laws.values() for row in law.rows))
    tables: dict[tuple[str, ...], str] = {}

    def table(name: str, values: ArrayLike) -> str:
        """The name of a constant array with these values, row after row. Laws often share one."""
        flat = np.ravel(values)
        return tables.setdefault(tuple(map(_real if flat.dtype.kind == "f" else str, flat.tolist())), name)

    environment = Environment(
        loader=PackageLoader("hensoc.soc.export", "."), undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"real": _real, "plain": plain}
    text = environment.get_template("block.st.jinja").render(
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
        hard=HARD,
        least_force=LEAST_DRIVING_FORCE,
        widest=max(map(_widest, laws.values())),
        Quality=Quality,
        Reason=Reason,
    )
    # Only now is it known which tables the code uses. No user's text can hold a brace.
    return text.replace("{tables}", "\n".join(_declaration(name, values) for values, name in tables.items())) + "\n"


def _widest(law: Law) -> int:
    """The most intermediate values, other than scaled readings, that an estimate holds at once."""
    parts = (law.gradient, law.excess, law.weights, law.slopes)
    widths = [x.projection.shape[1] for x in parts if isinstance(x, Polynomial) and x.projection is not None]
    if isinstance(law.gradient, Perceptron):
        widths += [layer.bias.size for layer in law.gradient.layers]
    elif isinstance(law.gradient, JaeschkeTemperatures):
        widths.append(len(law.gradient.branches))
    return max(widths, default=0)


def _real(value: float) -> str:
    """A literal with every digit. The standard wants a decimal point, and has no infinity."""
    mantissa, _, exponent = repr(min(max(float(value), -_UNBOUNDED), _UNBOUNDED) + 0.0).partition("e")
    return mantissa + ("" if "." in mantissa else ".0") + (f"E{int(exponent)}" if exponent else "")


def _declaration(name: str, values: tuple[str, ...]) -> str:
    head = f"    {name} : ARRAY[0..{len(values) - 1}] OF {'LREAL' if '.' in values[0] else 'DINT'} := ["
    lines = textwrap.wrap(", ".join(values), 110, break_on_hyphens=False)
    return head + "".join(f"\n        {line}" if len(values) > 3 else line for line in lines) + "];"
