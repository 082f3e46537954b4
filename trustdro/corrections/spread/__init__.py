"""The spread correction: samples with the width and shape that past errors show."""
