"""A simulated plant and its control system, as an OPC UA server with the nodes of a bridge file."""
