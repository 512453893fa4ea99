"""Figures, films and the XDMF description."""
