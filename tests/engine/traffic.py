"""Counts the bytes on this process's Dask connections. The benchmarks use it too."""

from distributed.comm import tcp


def count_bytes(set_attribute=setattr):
    """A list that grows by the size of each message that this process sends or receives."""
    sizes, to_frames, from_frames = [], tcp.to_frames, tcp.from_frames

    def note(frames):
        sizes.append(sum(memoryview(frame).nbytes for frame in frames))
        return frames

    async def sending(*arguments, **options):
        return note(await to_frames(*arguments, **options))

    async def receiving(frames, *arguments, **options):
        return await from_frames(note(frames), *arguments, **options)

    set_attribute(tcp, "to_frames", sending)
    set_attribute(tcp, "from_frames", receiving)
    return sizes
