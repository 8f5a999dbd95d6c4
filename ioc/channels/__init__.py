"""What a PV's clients are and do, whatever the protocol. No I/O, and nothing about motors."""
