"""Ways in: arrays, tables on disk, and MuData. The functions are public as ``mvfa.<name>``."""

from mvfa.inputs.arrays import from_arrays
from mvfa.inputs.mudata import from_mudata, to_mudata
from mvfa.inputs.tables import read_tables

__all__ = ["from_arrays", "from_mudata", "read_tables", "to_mudata"]
