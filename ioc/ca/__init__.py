"""The only code that touches caproto's internals."""
