"""The server: motor records over Channel Access."""
