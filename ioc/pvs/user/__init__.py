"""The user's own caproto groups, served beside the motors."""
