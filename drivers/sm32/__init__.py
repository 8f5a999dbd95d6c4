"""SM32: a PCI card for three steppers."""
