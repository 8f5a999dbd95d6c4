"""Motor records of other IOCs, as motors of our instruments and rules."""
