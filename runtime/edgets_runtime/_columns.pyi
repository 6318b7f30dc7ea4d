def split(content: bytes, keys: tuple[bytes, ...]) -> tuple[bytes, bytes, bytes] | None:
    """From one sample or an array of them to their streams and times, as JSON arrays, and their readings.

    `keys` are the channels' names as JSON strings. The readings are doubles, [samples, channels].
    None unless each sample has just its three fields, and a number under 2**53 for just these channels.
    """
