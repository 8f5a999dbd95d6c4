"""What the simulators share: stage physics, wire timing and faults."""
