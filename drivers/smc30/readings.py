"""What the SMC30's manual leaves open, as options of the simulator."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Readings:
    """Each default is the reading that the manual supports best."""

    # With "nothing" a query gets B. With "silence" no request gets a reply, but stops are obeyed.
    answers_while_busy: Literal["silence", "nothing", "position", "queries"] = "nothing"
    acknowledges_when_done: bool = False  # and takes up no request until then, not even a stop
    counts_in_motion: bool = True  # off, V1 gives the count at which the move began
    busy_only_in_programs: bool = False  # F gives R during any other move
    stop_gets_busy: bool = False  # though it is obeyed
    acknowledgement: Literal["Y", "R"] = "Y"
    moves_in_standby: bool = True
    registers_in_standby: bool = True
    register_sets_ramp: bool = False  # in standby, R9=1 is taken for R9
    scales_in_standby: bool = True  # takes con=
    address_in_replies: bool = False
    padded_position: bool = False
    signed_position: bool = True
    number_letter: str = ""  # before the numbers of VR, VS, TP and VA<n>, in place of their own
    rate_clock_hz: int = 0  # VS and VT give this, divided by a whole number
    analog_in_volts: bool = True
    home_on_input_3: bool = True
    aborted_home_zeroes: bool = False
    home_zeroes_at_start: bool = False
    counts_while_homing: bool = True
    program_resets_currents: bool = True
    takes_cr_checksum: bool = False
    takes_extra_zero: bool = False  # beyond the number of digits that the manual shows
    first_command_garbled: bool = True
    checks_parity: bool = True  # off, a flipped bit stands for the two that parity would miss
    linger_s: float = 0.0  # still busy after the last step
    adapter_echoes: bool = False  # the host hears its own requests, a USB latency later
    switch_hysteresis: int = 0  # steps back until a limit switch lets go
    slip_steps: int = 0  # that the rotor runs on after a stop with no ramp, above the start rate
