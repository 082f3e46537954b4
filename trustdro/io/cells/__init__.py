"""Cells as people write them: encodings, numbers, dates and names."""
