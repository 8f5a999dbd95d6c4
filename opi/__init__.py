"""The demo's Phoebus screens, installed as `ioc.opi`."""
