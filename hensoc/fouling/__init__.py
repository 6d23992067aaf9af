"""What fouling costs, and what to clean when."""
