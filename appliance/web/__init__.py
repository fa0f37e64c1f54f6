"""The web application. Each module in `pages` adds its routes with `install(app, site)`."""
