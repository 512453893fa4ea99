"""From eigenfunctions to moving sets."""
