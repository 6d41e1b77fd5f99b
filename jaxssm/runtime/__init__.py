"""Random numbers, lanes, blocks, progress and errors: what every other layer stands on."""
