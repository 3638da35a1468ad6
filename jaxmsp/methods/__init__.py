"""The algorithms, one to a file, and what they share."""

# Each name's settings class. It is loaded on first use, so that `jaxmsp --help` can list the names without JAX.
METHODS = {
    "auto": "cutting_plane.doasa.Automatic",
    "sddp": "cutting_plane.doasa.SDDP",
    "doasa": "cutting_plane.doasa.DOASA",
    "cupps": "cutting_plane.doasa.CUPPS",
    "and": "cutting_plane.doasa.AND",
    "resa": "cutting_plane.doasa.ReSa",
    "bounds": "bounds.method.Bounds",
    "sd": "sequential.sd.SD",
    "sdr": "sequential.sd.SDR",
    "sdlp": "sequential.sdlp.SDLP",
    "msd": "sequential.msd.MSD",
    "extensive": "extensive.method.Extensive",
}
