"""Residence times as flow chemists state them: of the tube's model, and of the data."""
