"""File formats, each opened as named arrays that are read on demand. None knows a model."""
