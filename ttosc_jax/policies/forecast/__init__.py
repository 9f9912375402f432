"""The next frame's demand, from a memory of the past and one small model for any network."""
