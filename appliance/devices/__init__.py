"""Who a device is: its MAC, its name and where it is attached."""
