"""The ways in which traffic reaches the gateway, and verdicts reach the traffic."""
