"""A database's Soft Channel motor at work."""

from dataclasses import replace

from ioc.channels.links import PvLinks
from ioc.config.model import AxisConfig
from ioc.motor.fields import FIELDS, SOFT_CHANNEL
from ioc.motor.settings import MAX_PRECISION
from ioc.runtime.links import RecordLinks
from ioc.runtime.soft_drive import SoftDrive
from ioc.runtime.virtual import VirtualAxis
from ioc.state.keeper import Keeper


class SoftAxis(VirtualAxis):
    def __init__(self, config: AxisConfig, keeper: Keeper) -> None:
        fields = {**config.fields, "DTYP": FIELDS["DTYP"].parse(SOFT_CHANNEL)}
        if fields.keys().isdisjoint(("HLM", "LLM")):  # a dial limit that is left out is 0
            fields = {"DHLM": 0.0, "DLLM": 0.0} | fields
        self.drive = SoftDrive()
        super().__init__(replace(config, fields=fields), self.drive, keeper)
        self.drive.attach(self.motor)
        values = self.motor.values
        # MRES is by custom far finer than any real step, so it makes no useful default for RDBD.
        if "PREC" in fields and 0 < (digits := int(fields["PREC"])) <= MAX_PRECISION:
            steps = round(10**-digits / abs(values.step_size))
            self.drive.capabilities = replace(self.drive.capabilities, tolerance_steps=steps)
            self.motor.drive_changed()

    def connect_links(self, source: PvLinks) -> None:
        RecordLinks(self.motor, source, follows_encoder=False)
        self.drive.connect(source)
