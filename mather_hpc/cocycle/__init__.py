"""The Fokker–Planck cocycle. It shares the Fourier field with Γ_S, and nothing else."""
