"""A simulated network: senders whose packets go through the real, enforcing engine."""
