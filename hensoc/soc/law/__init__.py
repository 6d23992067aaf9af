"""What runs in a plant. It needs numpy only."""
