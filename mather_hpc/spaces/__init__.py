"""What a function of x is. The layers above see the protocols here, and not waves/ or mesh/."""
