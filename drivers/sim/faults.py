"""What can go wrong between a controller and its host."""

import random
from dataclasses import dataclass, field


@dataclass
class Faults:
    unplugged: bool = False
    loss_rate: float = 0.0  # the fraction of requests, and of replies, lost or garbled
    late_rate: float = 0.0  # the fraction of replies held back for `late_s`
    late_s: float = 0.3
    duplicate_rate: float = 0.0  # the fraction of replies sent twice
    rng: random.Random = field(default_factory=lambda: random.Random(0))

    def strikes(self, rate: float) -> bool:
        return rate > 0 and self.rng.random() < rate

    def damage(self, message: bytes, data_bits: int = 8) -> bytes:
        """Lose the message, or flip one of its bits."""
        if not message or self.rng.random() < 0.5:
            return b""
        garbled = bytearray(message)
        garbled[self.rng.randrange(len(garbled))] ^= 1 << self.rng.randrange(data_bits)
        return bytes(garbled)
