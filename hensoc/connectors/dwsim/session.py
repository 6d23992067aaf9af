"""A flowsheet loaded in DWSIM. DWSIM reports success for much that it did not do, so every step is checked."""

import hashlib
import math
from collections.abc import Sequence
from typing import Any

from hensoc import units
from hensoc.connectors.dwsim.flowsheet import MAX_BYTES, Block, Flowsheet
from hensoc.connectors.dwsim.installation import dotnet_message, start_engine
from hensoc.connectors.dwsim.properties import UA, mode_of
from hensoc.connectors.pointwise import SolveError
from hensoc.errors import InputError
from hensoc.files import read_bytes

Address = tuple[Block, str]
"""A block and one of its property codes."""

# DWSIM's own timeout leaves the calculation running, so the worker's deadline is the only one.
_NO_TIMEOUT_SECONDS = 2_000_000
_MOST_SOLVES = 50  # for blocks that move once a solve, as DWSIM allows a material recycle
_SETTLED = 1e-4  # the share of a value that it may still have to move: a tenth of the exchangers' own error
_STILL = 1e-8  # a move so small needs no second one to show how fast the moves die away
_ADJUSTED = 1e-4  # the share of its target that an adjust block may always miss
# DWSIM's SI units, and the entry of a flowsheet's unit system that says how each is displayed.
_DISPLAYED = {
    "K": "temperature",
    "K.": "deltaT",
    "Pa": "pressure",
    "kg/s": "massflow",
    "mol/s": "molarflow",
    "m3/s": "volumetricFlow",
    "kW": "heatflow",
    "kJ/kg": "enthalpy",
    "m2": "area",
}


class Session:
    """All values are in DWSIM's SI units. A process has one session, and solves one point at a time."""

    def __init__(self, flowsheet: Flowsheet) -> None:
        self._file, self._engine = flowsheet, start_engine()
        self._engine.settings.SolverTimeoutSeconds = _NO_TIMEOUT_SECONDS
        # What follows the number is the date on which the files were installed.
        self.version = str(self._engine.automation.GetVersion()).partition(" (")[0]
        self._carried = _carried_over(flowsheet)
        self._load()

    def recover(self) -> None:
        """Recycles, logical blocks and scripts start from the last state, which must not be a failed one."""
        if self._file.scripts or self._file.lags or self._file.of_kind("recycle", "adjust"):
            self._load()

    def _load(self) -> None:
        path = self._file.path
        if hashlib.sha256(read_bytes(path, MAX_BYTES)).digest() != self._file.digest:
            # The new content has not been checked for scripts. Leaving makes the supervisor start again and tell.
            raise SystemExit(f"{path} changed during the run.")
        try:
            self._flowsheet = self._engine.automation.LoadFlowsheet(str(path))
        except Exception as error:  # .NET exceptions have no common Python type before the runtime loads
            raise InputError(f"{path}: DWSIM cannot open it: {dotnet_message(error)}") from error
        self._objects: dict[str, Any] = {}
        for block in self._file.blocks:
            if block.switched:
                self._switch(block)

    def _switch(self, block: Block) -> None:
        """By the enumeration's name, since SetCalculationMode came only after DWSIM 8.7."""
        unit, setting = self._object(block).GetAsObject(), block.mode_key
        setattr(unit, setting, getattr(type(getattr(unit, setting)), mode_of(block)))
        if block.kind == "splitter":
            self.write_ratios(block, [block.number(f"SR{n + 1}") or 0.0 for n in range(len(block.outlets))])

    def _object(self, block: Block) -> Any:
        """By its id, since DWSIM lets several blocks have one tag."""
        if block.id not in self._objects:
            loaded = self._flowsheet.SimulationObjects
            if not loaded.ContainsKey(block.id):
                raise InputError(
                    f"{self._file.path}: DWSIM opened it, but without '{block.tag}'. Is a plug-in missing?"
                )
            self._objects[block.id] = loaded[block.id]
        return self._objects[block.id]

    def codes(self, block: Block) -> set[str]:
        """The codes that an object has. Any other reads as zero or as empty text, with no error."""
        return {str(code) for kind in self._engine.property_types for code in self._object(block).GetProperties(kind)}

    def unit(self, block: Block, code: str) -> str:
        return str(self._object(block).GetPropertyUnit(code) or "")

    def read(self, block: Block, code: str) -> float:
        """A property's value; NaN when DWSIM has no number."""
        if code == UA:
            return self.read(block, "PROP_HX_0") * self.read(block, "PROP_HX_1")
        value = self._object(block).GetPropertyValue(code)
        return float(value) if isinstance(value, int | float) else math.nan

    def write(self, block: Block, code: str, value: float) -> None:
        if code == UA:
            area = self.read(block, "PROP_HX_1")
            if not area > 0:
                raise SolveError(f"{block.tag} needs an area above zero before its UA can be set.")
            code, value = "PROP_HX_0", value / area
        self._object(block).SetPropertyValue(code, float(value))

    def write_ratios(self, block: Block, ratios: Sequence[float]) -> None:
        """Set a splitter's list directly, since the code for its second outlet drops valid values."""
        stored = self._object(block).GetAsObject().Ratios
        for outlet, ratio in enumerate(ratios):
            stored[outlet] = float(ratio)

    def solve(self, results: Sequence[Address]) -> None:
        """Solve, and raise unless these properties now hold fresh, converged results."""
        self._solve_once()
        if self._file.lags:
            # Which cells of a spreadsheet feed back is not known, so then the results stand in for them.
            self._solve_until_still([*self._carried, *(results if self._file.spreadsheet_writes else ())])
        for block in {block.id: block for block, _ in results}.values():
            if not self._object(block).Calculated:
                raise SolveError(f"DWSIM left {block.tag} uncalculated.")
        for recycle in self._file.of_kind("recycle"):
            if not self._object(recycle).GetAsObject().Converged:
                raise SolveError(f"the recycle {recycle.tag} did not converge.")
        for adjust in self._file.of_kind("adjust"):
            if adjust.adjusts_while_solving and "Controlled" in adjust.links:
                self._check_adjust(adjust)

    def _solve_once(self) -> None:
        # A solve that DWSIM skips leaves these flags as they were.
        self._engine.settings.CalculatorBusy = False
        self._flowsheet.Solved = False
        errors = [dotnet_message(error) for error in self._engine.automation.CalculateFlowsheet4(self._flowsheet)]
        if errors:
            raise SolveError(f"DWSIM: {' '.join(errors[:3])}")
        if not self._flowsheet.Solved:
            raise SolveError("DWSIM skipped the solve. Check that the flowsheet has compounds and a property package.")

    def _solve_until_still(self, watched: Sequence[Address]) -> None:
        """Energy recycles and spec blocks move once a solve, so a single solve uses the values of the point before."""
        values, last_move = [self.read(*address) for address in watched], 0.0
        for _ in range(_MOST_SOLVES):
            self._solve_once()
            before, values = values, [self.read(*address) for address in watched]
            moves = list(map(_relative_move, before, values))
            move = max(moves, default=0.0)
            # Moves that shrink by a factor r add up to 1 / (1 − r) times the first.
            if move <= _STILL or (move < last_move and move / (1 - move / last_move) <= _SETTLED):
                return
            last_move = move
        block = watched[moves.index(move)][0]
        raise SolveError(
            f"{block.tag} still moved by {100 * move:.2g} % after {_MOST_SOLVES} solves: an energy recycle, a spec "
            "block or the spreadsheet does not converge."
        )

    def _check_adjust(self, adjust: Block) -> None:
        """An adjust block gives up without an error when its steps become small."""
        links = {role: (self._file.by_id(link.id), link.code) for role, link in adjust.links.items()}
        target = adjust.number("AdjustValue") or 0.0
        if adjust.fields.get("Referenced") == "true" and "Referenced" in links:
            target += self.read(*links["Referenced"])
        reached, unit = self.read(*links["Controlled"]), self.unit(*links["Controlled"])
        tolerance = (adjust.number("Tolerance") or 0.0) * self._display_step(unit)
        if not abs(reached - target) <= max(tolerance, _ADJUSTED * abs(target)):
            raise SolveError(f"the adjust block {adjust.tag} stopped at {reached:g}, not {target:g} (SI units).")

    def _display_step(self, unit: str) -> float:
        """One display unit, in which an adjust block's tolerance is given, in SI. Zero where that is not known."""
        shown = self._file.display_units.get(_DISPLAYED.get(unit, ""), unit)
        try:
            return units.conversion(shown.rstrip("."), unit.rstrip("."), difference=True)[0]
        except InputError:
            return 0.0


def _carried_over(flowsheet: Flowsheet) -> list[Address]:
    """Both ends of each block that hands a value from one solve to the next."""
    addresses = []
    for block in flowsheet.lagging_blocks:
        addresses += [(flowsheet.by_id(link.id), link.code) for link in block.links.values() if link.code]
        addresses += [(flowsheet.by_id(end), "PROP_ES_0") for end in (*block.inlet_ids, *block.outlet_ids)]
    return addresses


def _relative_move(before: float, after: float) -> float:
    if math.isfinite(before) and math.isfinite(after):
        return abs(after - before) / (max(abs(before), abs(after)) or 1.0)
    return float(math.isfinite(before) != math.isfinite(after))
