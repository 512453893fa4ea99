"""Every kind of flow input, turned into the same Fourier field."""
