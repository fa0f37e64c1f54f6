"""`igcs-setup`: turns the image's few settings into a router, an access point or a bridge."""
