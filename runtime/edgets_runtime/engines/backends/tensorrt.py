"""A TensorRT plan, run directly. Tested against a fake of CUDA and TensorRT, and never on a GPU."""

import logging
from typing import Any

from edgets_runtime.core.errors import DeviceError
from edgets_runtime.engines.backends import run_in_batches
from edgets_runtime.engines.backends.cuda import Buffer, Stream
from edgets_runtime.engines.backends.kernel_cache import KernelCache
from edgets_runtime.engines.flavours import RTX, Flavour
from edgets_runtime.engines.manifest import Arrays

log = logging.getLogger(__name__)

_REPEATS = 3  # a batch size that comes this many times in a row gets a CUDA graph
_MOST_GRAPHS = 4  # each needs a context, which holds activation memory for the largest batch


class TensorRT:
    """Runs a plan. Buffers are allocated once, for the largest batch of its profile.

    These models are many small kernels, so launching them can cost more than running them. A CUDA graph
    launches the copies and all kernels in one call.
    """

    device = "cuda"

    def __init__(self, flavour: Flavour, plan: bytes, kernels: KernelCache | None = None) -> None:
        self._stream: Stream | None = None
        self.kernels = kernels  # only TensorRT-RTX uses them
        self.name = flavour.name.replace("_", "-")
        self._flavour = flavour
        self._inputs: dict[str, Buffer] = {}
        self._outputs: dict[str, Buffer] = {}
        self._graphs: dict[int, object] = {}
        self._contexts: list[Any] = []  # the first takes any size; each of the others backs one graph
        self._runtime: Any = None
        self._engine: Any = None
        self._config: Any = None
        self._captures = flavour.name != RTX
        self._last_rows = self._repeats = 0
        self._stream = Stream()
        try:
            self._load(self._stream, plan)
        except BaseException:
            self.close()
            raise

    def run(self, inputs: Arrays) -> Arrays:
        return run_in_batches(self._run, inputs, self._max_batch)

    def close(self) -> None:
        stream, self._stream = self._stream, None
        if stream is None:
            return
        stream.drain()
        self._inputs, self._outputs, self._graphs = {}, {}, {}
        stream.close()
        # Dropping the last reference destroys a TensorRT object. Each must go before its maker.
        self._contexts.clear()
        self._config = None
        if self.kernels:
            self.kernels.close()
        self._engine = None
        self._runtime = None

    __del__ = close

    def _load(self, stream: Stream, plan: bytes) -> None:
        trt = self._flavour.api
        self._flavour.take_errors()
        try:
            self._runtime = trt.Runtime(self._flavour.logger)
        except (TypeError, RuntimeError) as error:  # the bindings report a null pointer as a TypeError
            raise DeviceError(f"{self.name} cannot start: {self._flavour.take_errors()}") from error
        self._engine = self._checked(self._runtime.deserialize_cuda_engine(plan), "load the plan")

        names = [self._engine.get_tensor_name(index) for index in range(self._engine.num_io_tensors)]
        inputs = [name for name in names if self._engine.get_tensor_mode(name) == trt.TensorIOMode.INPUT]
        _, _, largest = self._engine.get_tensor_profile_shape(inputs[0], 0)
        self._max_batch: int = largest[0]

        if self._flavour.name == RTX:
            self._config = self._checked(self._engine.create_runtime_config(), "make a configuration")
            self._config.cuda_graph_strategy = trt.CudaGraphStrategy.WHOLE_GRAPH_CAPTURE
            # By default it compiles kernels for each batch size in the background, and swaps them in. They
            # would never have met the self-test.
            unspecialised = trt.DynamicShapesKernelSpecializationStrategy.NONE
            self._config.dynamic_shapes_kernel_specialization_strategy = unspecialised
            if self.kernels:
                self.kernels.attach(self._config)
        self._add_context()
        # An output's shape may be known only once those of all inputs are.
        for name in inputs:
            shape = (self._max_batch, *tuple(self._engine.get_tensor_shape(name))[1:])
            self._inputs[name] = stream.allocate(shape, trt.nptype(self._engine.get_tensor_dtype(name)))
        self._resize(0, self._max_batch)
        for name in (name for name in names if name not in inputs):
            shape = tuple(self._contexts[0].get_tensor_shape(name))
            if shape[:1] != (self._max_batch,) or min(shape) < 1:
                raise DeviceError(f"the plan's output {name!r} has the shape {shape}, not one row a window")
            self._outputs[name] = stream.allocate(shape, trt.nptype(self._engine.get_tensor_dtype(name)))
        self._bind(0)

    def _run(self, inputs: Arrays) -> Arrays:
        if (stream := self._stream) is None:
            raise DeviceError(f"{self.name} is closed")
        rows = len(next(iter(inputs.values())))
        for name, buffer in self._inputs.items():
            buffer.host[:rows] = inputs[name]

        self._repeats = self._repeats + 1 if rows == self._last_rows else 1
        self._last_rows = rows
        wants_graph = self._captures and self._repeats >= _REPEATS and rows not in self._graphs
        if wants_graph and len(self._graphs) < _MOST_GRAPHS:
            self._capture(stream, rows)

        if rows in self._graphs:
            stream.launch(self._graphs[rows])
        else:
            self._resize(0, rows)
            self._enqueue(stream, 0, rows)
        stream.synchronize()
        # Copied, since the next batch overwrites the buffers.
        return {name: buffer.host[:rows].copy() for name, buffer in self._outputs.items()}

    def _capture(self, stream: Stream, rows: int) -> None:
        """Record a CUDA graph for this batch size.

        A graph holds on to its context's state, so that context must never see another shape.
        """
        try:
            context = self._add_context()
            self._bind(context)
            self._resize(context, rows)
            # The first run after a change of shape does set-up work that cannot be captured.
            self._enqueue(stream, context, rows)
            stream.synchronize()
            self._graphs[rows] = stream.capture(lambda: self._enqueue(stream, context, rows))
        except DeviceError as error:
            # Loops, as in an LSTM, may not be capturable. If the GPU itself failed, the plain run says so.
            log.info("Running without further CUDA graphs: %s.", str(error))
            self._captures = False
            stream.drain()
            del self._contexts[1 + len(self._graphs) :]

    def _enqueue(self, stream: Stream, context: int, rows: int) -> None:
        for buffer in self._inputs.values():
            stream.upload(buffer, rows)
        self._checked(self._contexts[context].execute_async_v3(stream.handle), "run the plan")
        for buffer in self._outputs.values():
            stream.download(buffer, rows)

    # Contexts go by their index, since a reference left in a traceback would keep one alive past `close`.

    def _add_context(self) -> int:
        arguments = () if self._config is None else (self._config,)
        self._contexts.append(
            self._checked(self._engine.create_execution_context(*arguments), "make a context")
        )
        return len(self._contexts) - 1

    def _resize(self, context: int, rows: int) -> None:
        for name, buffer in self._inputs.items():
            shape = (rows, *buffer.host.shape[1:])
            self._checked(self._contexts[context].set_input_shape(name, shape), f"take {name} as {shape}")

    def _bind(self, context: int) -> None:
        for name, buffer in (self._inputs | self._outputs).items():
            self._checked(self._contexts[context].set_tensor_address(name, buffer.device), f"bind {name}")

    def _checked(self, result: Any, action: str) -> Any:
        if result is None or result is False:
            raise DeviceError(f"{self.name} could not {action}: {self._flavour.take_errors()}")
        return result
