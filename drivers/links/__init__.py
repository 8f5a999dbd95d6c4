"""Serial lines, CAN buses and I/O ports."""
