"""Eigenpairs of Γ_S."""
