"""The methods that learn from a stream of samples: SD, SDR, SDLP and MSD."""
