"""Units, fluids, topology, the solver and costs: all of the physics."""
