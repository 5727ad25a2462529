"""From a frame and formulas to designs. The only layer that imports formulaic."""
