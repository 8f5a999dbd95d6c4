"""A beamline at work: motors joined to their drivers, links and saved state."""
