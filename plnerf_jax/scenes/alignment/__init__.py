"""Checking cameras against their photos, by features matched between them. Nothing here changes a camera.

`pairs` finds the matches without trusting the poses, `errors` measures cameras against them, and `diagnosis`
says what is wrong.
"""
