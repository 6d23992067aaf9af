"""A design as an ordinary case: units with areas, a holder for each target, bypasses, and each period's settings."""

from itertools import count
from random import Random
from typing import Any

import numpy as np

from hensoc.case.loading import case_data, case_from_data
from hensoc.case.quantities import Kind
from hensoc.case.schema import Case
from hensoc.flowsheet.inlet import Inlet
from hensoc.flowsheet.media import Isothermal
from hensoc.flowsheet.shells import MOST_IN_SERIES, shell_correction
from hensoc.flowsheet.state import LEAST_FLOW
from hensoc.flowsheet.substances import flow_of, medium_of
from hensoc.flowsheet.transfer import ua_for
from hensoc.flowsheet.units.exchanger import Exchanger
from hensoc.numerics.arrays import Floats
from hensoc.synthesis.design import Differences, SizedNetwork
from hensoc.synthesis.layout import Unit, along, units_of
from hensoc.synthesis.problem import SynthesisProblem

# A period that needs all but this share of an area can do without a bypass.
_WHOLE_AREA = 2e-8
_SIDES: tuple[Kind, Kind] = ("hot", "cold")


def build_case(base: Case, problem: SynthesisProblem, design: SizedNetwork, attempt: int = 0) -> Case:
    """`base` has the streams alone. Later attempts choose other holders."""
    return _Builder(base, problem, design, attempt).case()


def choose_holders(problem: SynthesisProblem, design: SizedNetwork, attempt: int = 0) -> dict[int, Unit]:
    """A unit for each stream, as near its outlet as can be, so that every upset goes to a utility or a soft stream.

    The holders form trees that grow from the utilities, so no two work against each other. In a subnetwork that
    balances without a utility, one stream goes without a holder.
    """
    random, choices = Random(attempt), []
    for stream, path in design.layout.items():
        for index, stage in enumerate(path):
            for branch in stage:
                for place, unit in enumerate(branch):
                    downstream = len(branch) - place - 1 + len(path) - index - 1
                    small = 1 - float((design.duties[unit] / problem.load[:, stream]).min())
                    is_exchanger = unit.other(stream) < problem.streams
                    # A limited utility is used up if it is used at all, and could not follow an upset.
                    limited = not is_exchanger and np.isfinite(problem.most_heat[0, unit.other(stream)])
                    choices.append(
                        (downstream + is_exchanger + 2 * limited + small / 2 + attempt * random.random(), stream, unit)
                    )
    choices.sort(key=lambda choice: choice[0])
    holders: dict[int, Unit] = {}
    waiting = set(design.layout) - problem.soft
    while waiting:
        ready = ((s, unit) for _, s, unit in choices if s in waiting and unit.other(s) not in waiting)
        if (choice := next(ready, None)) is None:
            waiting.remove(min(waiting, key=lambda s: (len(along(design.layout[s])), s)))
        else:
            holders[choice[0]] = choice[1]
            waiting.remove(choice[0])
    return holders


class _Builder:
    def __init__(self, base: Case, problem: SynthesisProblem, design: SizedNetwork, attempt: int) -> None:
        self.base, self.problem, self.data = base, problem, case_data(base)
        # A stream that stands still in a period was given a trickle of heat there, which is now taken back.
        running = (problem.load > 1e-6 * problem.load.max(axis=0)) | (problem.load == 0)
        duties = {unit: duty * running[:, unit.hot] * running[:, unit.cold] for unit, duty in design.duties.items()}
        self.design = SizedNetwork(design.layout, duties, design.shares)
        self.positions = self.design.positions()
        self.media = {stream: medium_of(base, problem.names[stream]) for stream in design.layout}
        self.holders = choose_holders(problem, design, attempt)
        self.taken = {*base.streams, *base.utilities}
        self.names = {unit: self._new_name(self._kind(unit)) for unit in units_of(design.layout)}
        self.settings: dict[str, Floats] = {}
        periods = list(base.all_periods.values())
        self.nominal = min(range(len(periods)), key=lambda p: (bool(periods[p].set), -periods[p].duration))

    def case(self) -> Case:
        for stream in self.design.layout:
            self._add_path(stream)
        differences = self.design.differences(self.problem)
        areas = self.design.needed_areas(self.problem, differences)
        spare = self._spare_handles()
        for unit, name in self.names.items():
            kind = self._kind(unit)
            table = (
                self._exchanger(unit, areas[unit], differences[unit], unit in spare)
                if kind == "E"
                else self._utility_unit(unit)
            )
            self.data.setdefault("exchangers" if kind == "E" else f"{kind}s", {})[name] = table
        for index, period in enumerate(self.data.get("periods", {}).values()):
            period["set"] = period.get("set", {}) | {name: float(each[index]) for name, each in self.settings.items()}
        return case_from_data(self.data, self.base.source, self.base.folder)

    def _kind(self, unit: Unit) -> str:
        streams = self.problem.streams
        return "heater" if unit.hot >= streams else "cooler" if unit.cold >= streams else "E"

    def _new_name(self, stem: str) -> str:
        name = next(name for number in count(1) if (name := f"{stem}{number}") not in self.taken)
        self.taken.add(name)
        return name

    def _add_path(self, stream: int) -> None:
        table = self.data["streams"][self.problem.names[stream]]
        table["path"] = []
        for stage in self.design.layout[stream]:
            if len(stage) == 1:
                table["path"] += [self.names[unit] for unit in stage[0]]
                continue
            name = self._new_name("split")
            branches = {f"b{number}": branch for number, branch in enumerate(stage, 1)}
            shares = {key: self.design.shares[branch[0], stream] for key, branch in branches.items()}
            self.data.setdefault("splits", {})[name] = {
                "branches": {key: [self.names[unit] for unit in branch] for key, branch in branches.items()},
                "fractions": {key: float(share[self.nominal]) for key, share in shares.items()},
            }
            self.settings |= {f"{name}.{key}": share for key, share in shares.items()}
            table["path"].append(name)
        if stream in self.holders:
            table["held_by"] = self.names[self.holders[stream]]

    def _spare_handles(self) -> set[Unit]:
        """Exchangers that hold no target but can shift load between utilities: one for each independent way."""

        def root(stream: int) -> Unit | None:
            while (holder := self.holders.get(stream)) and self._kind(holder) == "E":
                stream = holder.other(stream)
            return holder

        group = {unit: {unit} for unit in self.names}
        spare, others = set(), []
        for unit in self.names:
            if self._kind(unit) == "E" and unit not in self.holders.values():
                one, other = root(unit.hot), root(unit.cold)
                if one is None or other is None:
                    continue
                others.append(unit)
                if other not in group[one]:
                    spare.add(unit)
                    joined = group[one] | group[other]
                    group |= dict.fromkeys(joined, joined)
        if spare or self.design.shares:
            return spare
        return set(others[:1])  # so that there is one free handle

    def _utility_unit(self, unit: Unit) -> dict[str, Any]:
        table: dict[str, Any] = {"utility": self.problem.names[max(unit.hot, unit.cold)]}
        if unit not in self.holders.values():
            self.settings[f"{self.names[unit]}.duty"] = self.design.duties[unit]
            table["duty"] = float(self.design.duties[unit][self.nominal])
        return table

    def _exchanger(self, unit: Unit, counter: Floats, gaps: Differences, spare: bool) -> dict[str, Any]:
        """`counter` is the area that each period needs in counter flow."""
        hot, cold = self._inlet(unit, unit.hot), self._inlet(unit, unit.cold)
        duty, u = self.design.duties[unit], 1 / (1 / self.problem.h[:, [unit.hot, unit.cold]]).sum(axis=1)

        def rated_area(arrangement: dict[str, Any]) -> Floats:
            """By the simulator's own relation, with its zones."""
            with np.errstate(all="ignore"):
                return np.where(duty > 0, ua_for(Exchanger(**arrangement), hot, cold, duty) / u, 0.0)

        curved = bool(self.problem.curves.keys() & {unit.hot, unit.cold})
        table: dict[str, Any] = {}
        needed = counter = rated_area({}) if curved else counter
        if rules := self.problem.costs.shells:
            ends = gaps.hot_end, gaps.cold_end, gaps.hot_fall
            fewest = int(rules.fewest(*(column[:, None] for column in (*ends, counter))).series[0])
            for series in range(fewest, MOST_IN_SERIES + 1):
                table = {"flow": "shell", "shells": series}
                needed = rated_area(table) if curved else counter / np.maximum(shell_correction(*ends, series), 1e-9)
                if (counter >= (rules.least_correction - 1e-9) * needed).all():
                    break
        area = table["area"] = float(needed.max()) * (
            1 + (self.base.synthesis.area_margin if self.base.synthesis else 0.0)
        )
        held = [stream for stream, holder in self.holders.items() if holder is unit]
        oversized = needed < area * (1 - _WHOLE_AREA)
        if not (held or spare or oversized.any()):
            return table
        openings, merits = {}, {}
        for side, stream, inlet in zip(_SIDES, (unit.hot, unit.cold), (hot, cold), strict=True):
            openings[side], approach, within = np.zeros_like(duty), self.problem.approach[unit.hot, unit.cold], True
            if oversized.any():
                exchanger, sign = Exchanger(bypass=side, **table), 1 if side == "cold" else -1
                with np.errstate(all="ignore"):
                    openings[side] = exchanger.opening_for(hot, cold, area * u, duty) * oversized
                    leaves = inlet.temperature_after(sign * duty / np.maximum(1 - openings[side], 1e-12))
                facing = (hot if side == "cold" else cold).temperature
                approach = min(approach, (sign * (facing - leaves))[duty > 0].min(initial=np.inf))
                within = bool((sign * (leaves - self.problem.branch_limit()[:, stream]) <= 1e-6)[duty > 0].all())
            # A bypass on the held stream acts at once, but what happens to the flow inside the exchanger comes first.
            own = side == ("cold" if held == [unit.cold] else "hot")
            merits[side] = not isinstance(inlet.medium, Isothermal), within, round(approach, 3), own
        side = table["bypass"] = max(_SIDES, key=merits.__getitem__)
        if not held:
            self.settings[f"{self.names[unit]}.bypass"] = openings[side]
            table["opening"] = float(openings[side][self.nominal])
        return table

    def _inlet(self, unit: Unit, stream: int) -> Inlet:
        name, medium, supply = self.problem.names[stream], self.media[stream], self.problem.supply[:, stream]
        size = flow_of(self.base, name)
        flow = np.maximum(self._by_period(size.name, size.value or 0.0), LEAST_FLOW)
        gained = self.positions[unit, stream][0] / flow
        branch = flow * self.design.shares.get((unit, stream), 1.0)
        if isinstance(medium, Isothermal):
            return Inlet(medium, branch, self.problem.is_hot[stream] + gained, supply)
        enthalpy = medium.enthalpy(supply) + gained
        return Inlet(medium, branch, enthalpy, medium.temperature(enthalpy))

    def _by_period(self, variable: str, default: float) -> Floats:
        return np.array([period.set.get(variable, default) for period in self.base.all_periods.values()])
