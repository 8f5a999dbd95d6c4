"""SMC30: one stepper, on RS232."""
