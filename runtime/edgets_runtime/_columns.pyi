def split(content: bytes, keys: tuple[bytes, ...]) -> tuple[bytes, bytes, bytes, bytes] | None:
    """From one sample or an array of them to their streams, times, the times' repeats, and readings.

    `keys` are the channels' names as JSON strings. Streams and times are JSON arrays. Samples in a row with
    one time give it once, and their count as an `intp`. The readings are doubles, [samples, channels].
    None unless each sample has just its three fields, and a number under 2**53 for just these channels.
    """
