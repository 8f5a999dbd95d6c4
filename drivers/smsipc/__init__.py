"""SMSIPC: six steppers a card, on RS485."""
