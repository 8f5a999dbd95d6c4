"""What a motor record does. No Channel Access and no I/O."""
