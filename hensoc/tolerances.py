"""When a target or a limit counts as met. All are in K, or in per cent of a latent heat.

Each stage aims closer than the next one checks, so that what one command builds the next one accepts.
"""

APPROACH_KEPT = 1e-4
"""A synthesized exchanger's ends may come closer than the least approach by this, which is the optimizer's rounding."""
SIZED_WITHIN = 0.004
"""Sizing adds no area for a miss below this."""
VERIFIED_WITHIN = 0.005
"""A synthesized network is written only if the flowsheet finds its targets this close."""
FEASIBLE_WITHIN = 0.01
"""A steady state is feasible within this, since the sizes in a case file are rounded."""
QUIET_BAND = 0.25
"""A running plant without noise is on target within this, about what a good thermometer resolves."""
DATA_SHEET_MISS = 0.5
"""An existing network whose duties were typed from data sheets may miss by this. More is a fault in the case."""
