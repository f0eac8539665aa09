"""Solving an MVI whose T need not be monotone, from no good start, by a homotopy method.

`equations` states the homotopy, `path` follows it, and `starts` chooses where it begins, in
one case by the iteration in `signs`. `auto/continuation.py` makes a stage of them.
"""
