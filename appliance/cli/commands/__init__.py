"""One module a subcommand, named after it, with the subcommand in `command`."""
