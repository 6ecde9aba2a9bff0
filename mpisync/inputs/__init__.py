"""Readers of users' frequency, state and run files. docs/input-files.md lists the forms that they take."""

from mpisync.inputs.files import read_text
from mpisync.inputs.readers import read_frequencies, read_state

__all__ = ["read_frequencies", "read_state", "read_text"]
