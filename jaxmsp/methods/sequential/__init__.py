"""The methods that learn from one sample after another: SD, SDR, SDLP and MSD."""
