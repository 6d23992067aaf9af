"""The OPC UA client that carries readings to the service, and its setpoints to a control system."""
