"""The sender and receiver gateway functions (X.1243, 6.1): reasons to level to action."""
