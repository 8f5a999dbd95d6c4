"""Motor controllers, usable from a plain script. Start at `drivers.contract`."""
