"""From files to a scene.

A reader in `formats/` turns files into a `Capture`, which is what the files say. `load_scene` turns that into
a `Scene`: views at the size wanted, in splits, and the `Space` that rays travel through.
"""
