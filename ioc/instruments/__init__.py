"""Instruments and rules: geometry, formulas, conditions, and motors moved as one. No I/O."""
