"""`hensoc demo`: the simulated crude train, the service and the bridge, in one process."""
