"""SLCAN: a servo board, on RS232 or CAN."""
