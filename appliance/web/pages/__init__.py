"""A module here has `install(app: Bottle, site: Site)`, and is found by itself."""
