"""Learning a plant from its history: films, fouling, cleanings, and the constant errors of its sensors."""
