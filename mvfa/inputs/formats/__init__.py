"""What is known of the field's files: their words, and the layouts that words do not give away.

``names`` holds the headings and labels that many tools share, and ``layouts`` the few formats that
need more. ``studies`` takes the table out of a file that holds more, and ``single_cell`` and
``cell_ranger`` read the files that are no tables.
"""

from mvfa.inputs.formats.layouts import (
    TableLayout,
    is_directive,
    is_type_row,
    preamble_length,
    recognise,
)
from mvfa.inputs.formats.names import FOOTNOTE, names_features, names_labels, names_samples

__all__ = [
    "FOOTNOTE",
    "TableLayout",
    "is_directive",
    "is_type_row",
    "names_features",
    "names_labels",
    "names_samples",
    "preamble_length",
    "recognise",
]
