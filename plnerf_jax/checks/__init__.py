"""Checking a scene's cameras against its photos, by features matched between them. Nothing here changes a camera.

`pairs` finds the matches without trusting the poses, `epipolar` measures cameras against them, and `diagnosis`
says what is wrong. `checking` does all three for a new run, and `report` for the `check` command.
"""
