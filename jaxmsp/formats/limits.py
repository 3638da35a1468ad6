"""How large an input may be. The limits lie well above real models, and docs/formats.md lists them."""

MOST_BYTES = 1 << 30  # of one file, after decompression
MOST_NODES = 1_000_000
MOST_NESTING = 100  # levels of JSON arrays and objects; StochOptFormat itself needs about ten
MOST_WRITTEN_VALUES = 5_000_000  # random values and probabilities in one written file
