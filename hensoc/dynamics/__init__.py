"""The plant in time: the cell model, its PI loops, and scenarios run against a controller."""
