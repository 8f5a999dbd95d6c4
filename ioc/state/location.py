"""Where a beamline's state is kept, and how a simulation keeps clear of it."""

from pathlib import Path

from ioc.config.model import Beamline
from ioc.state.store import REAL, SIMULATED, Store, StoreError, read


def state_folder(beamline: Beamline, chosen: Path | None) -> Path:
    return chosen or beamline.state_dir or beamline.source.with_suffix(".state")


def open_store(folder: Path, simulated: bool) -> Store:
    """A simulation has a store of its own, which takes over whatever is newer in the real one."""
    if not simulated:
        return Store(folder / REAL)
    store = Store(folder / SIMULATED)
    try:
        seed = {
            owner: saved
            for owner, saved in read(folder / REAL).items()
            if owner not in store.state or saved.time > store.state[owner].time
        }
        if seed:
            store.write(seed)
    except StoreError:
        store.close()
        raise
    return store
