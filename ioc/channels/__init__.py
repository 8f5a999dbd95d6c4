"""A PV and its clients, whatever the protocol. No sockets, and nothing about motors."""
