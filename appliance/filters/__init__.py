"""One file a technique. Each returns weighted reasons and takes no action."""
