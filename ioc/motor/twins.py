"""Fields that give one setting in two ways."""

# Each speed in units a second, and its twin in turns a second.
IN_TURNS = {"VELO": "S", "VBAS": "SBAS", "VMAX": "SMAX", "BVEL": "SBAK"}
_PAIRS = (*IN_TURNS.items(), ("MRES", "UREV"), ("ACCL", "ACCS"))
_LIMITS = ("DHLM", "DLLM"), ("HLM", "LLM")


def twin(name: str, is_reversed: bool = False) -> str | None:
    """The other field of a pair. Under DIR = Neg the high user limit is the low dial limit."""
    dial, user = _LIMITS
    for one, other in (*_PAIRS, *zip(dial, user[::-1] if is_reversed else user, strict=True)):
        if name in (one, other):
            return other if name == one else one
    return None


def possible_twins(name: str) -> list[str]:
    """A field's twins under either DIR. Saved state depends on their order."""
    return sorted({other for way in (False, True) if (other := twin(name, way))})
