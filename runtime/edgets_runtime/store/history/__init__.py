"""Each stream's past: every row for a while, and its minimum, mean and maximum for much longer.

    ResultBatch -> tail -> rows -> 10 minutes -> hours -> days

`recorder.py` appends each batch to the tail, a small file, and moves a full tail into the archive, an SQLite
file. `reader.py` reads both, in the server or in another process. `repair.py` rebuilds an archive that is
damaged, from the chunks that `pages.py` finds in it. docs/history.md has the formats.
"""
