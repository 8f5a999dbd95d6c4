"""Where the log goes."""

import logging


def start_logging(trace: bool) -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("motorioc").setLevel(logging.INFO)
    logging.getLogger("motorioc.trace").setLevel(logging.DEBUG if trace else logging.INFO)
