"""Users' files: the formats that they come in, and the recordings that they hold.

- `containers` lists the arrays of NumPy and MATLAB files.
- `text_files` decodes text, and splits a table into rows, cells and numbers.
- `axes` settles which axis of an array is which, and `channel_axes` does so for a file of channels.
- `recordings/` turns these formats, SigMF and raw IQ into snapshots, blocks and positions.
- `user_code` loads a function from a user's Python file.
- `atomic_files` writes files whole or not at all, and `digests` hashes them.
"""
