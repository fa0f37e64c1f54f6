"""What can be known about the feed without the SDK or a router."""
