"""The bypass model (X.1243, 9.3): the kernel's queue lends the gateway its mail packets."""
