"""The step graph: a whole detector in ONNX, which takes one row and its own state, and gives alarms.

It is not a second implementation. `detector.py` runs the runtime's own stages for one row of one stream, on
arrays that record what is done to them (`traced.py`). Only what loops over the data has a twin here:
`relations.py` and `subjects.py`. `replay.py` checks the result against the runtime.
"""
