"""Serve exported repositories in a real Triton server, and compare its answers with those of edgets.

    python .ci/compare_triton.py FOLDER TRITONSERVER

PyPI's Triton has only the Python back end. So each config gets that back end, with a model.py that runs the
exported graph in onnxruntime. Triton itself checks the rest: names, types, shapes, reshapes and batching.
It gives a step graph its first state too, but this back end cannot hand it the next, so model.py keeps that.
"""

import sys
import time
from pathlib import Path

import numpy as np
import onnx
import tritonclient.http as triton
from compare_gateways import RULES, as_numbers, served, trained

import edgets
from benchmarks.resilience._parts import Process, eventually, free_port
from edgets_runtime.engines.onnx_file import read_onnx

RUNS = Path(__file__).parents[1] / "tests/formats/v1/plant/runs"
MODEL = """
from pathlib import Path

import onnxruntime
import triton_python_backend_utils as utils


class TritonPythonModel:
    def initialize(self, arguments):
        self.session = onnxruntime.InferenceSession(Path(__file__).with_name("model.onnx"))
        self.states = {}

    def execute(self, requests):
        return [self.answer(request) for request in requests]

    def answer(self, request):
        names = [output.name for output in self.session.get_outputs()]
        inputs = {tensor.name(): tensor.as_numpy() for tensor in request.inputs()}
        inputs |= self.states.get(request.correlation_id(), {})
        outputs = dict(zip(names, self.session.run(names, inputs)))
        if "state" in inputs:
            self.states[request.correlation_id()] = {"state": outputs.pop("next_state")}
        return utils.InferenceResponse([utils.Tensor(*each) for each in outputs.items()])
"""


def as_clients_see(array: np.ndarray) -> np.ndarray:
    return array[:, None] if array.ndim == 1 else array


def as_input(name: str, array: np.ndarray) -> triton.InferInput:
    return triton.InferInput(name, array.shape, triton.np_to_triton_dtype(array.dtype)).set_data_from_numpy(
        array
    )


def compare(client: triton.InferenceServerClient, model: Path) -> None:
    """Send the engine's reference windows, alone and as the largest batch."""
    reference = read_onnx(model / "1/model.onnx").reference
    for count in (1, client.get_model_config(model.name)["max_batch_size"]):
        rows = np.arange(count) % reference.inputs["window"].shape[0]
        inputs = [
            as_input(name, as_clients_see(each.array()[rows])) for name, each in reference.inputs.items()
        ]
        answer = client.infer(model.name, inputs)
        for name, tensor in reference.outputs.items():
            got, wanted = answer.as_numpy(name), as_clients_see(tensor.array()[rows])
            assert got.shape == wanted.shape, (model.name, name, got.shape, wanted.shape)
            tolerance = as_clients_see(reference.tolerances[name].array()[rows])
            assert (np.abs(got.astype(float) - wanted) <= tolerance).all(), (model.name, name)
    print(f"{model.name}: {', '.join(reference.outputs)} agree with PyTorch.")


def compare_sequences(client: triton.InferenceServerClient, model: Path, run: Path) -> None:
    """Two sequences take turns, with the same rows. They pause for longer than Triton allows by default."""
    entries = {each.key: each.value for each in onnx.load(model / "1/model.onnx").metadata_props}
    subjects, rows = np.array(entries["edgets.subjects"].splitlines()), as_numbers(run)
    for number, ((seconds, row), wanted) in enumerate(zip(rows.iterrows(), served(run), strict=True)):
        time.sleep(2 * (number == 80))
        inputs = [as_input("sample", row.to_numpy(np.float32)[None]), as_input("time", np.array([[seconds]]))]
        for sequence in (1, 2):
            answer = client.infer(model.name, inputs, sequence_id=sequence, sequence_start=not number)
            assert set(subjects[answer.as_numpy("alarm")[0]]) == wanted, (number, sequence)
    print(f"{model.name}: the alarms of two sequences agree with edgets on all {len(rows)} rows.")


def main(repository: Path, program: str) -> None:
    for run in sorted(RUNS.iterdir()):
        edgets.export(run=run, out=repository, format="triton")
    models, fan = sorted(repository.iterdir()), trained(repository.parent)
    stepped = edgets.export(
        run=fan, out=repository.with_name("step"), format="triton", step=True, rules=RULES
    )
    stepped = (stepped / "linear").rename(repository / "step")
    for model in (*models, stepped):
        config = model / "config.pbtxt"
        text = config.read_text().replace('backend: "onnxruntime"', 'backend: "python"')
        config.write_text(text.replace('name: "linear"', f'name: "{model.name}"'))
        (model / "1/model.py").write_text(MODEL)

    port = free_port()
    command = [program, f"--model-repository={repository}"]
    command += ["--http-address=127.0.0.1", f"--http-port={port}"]
    command += [f"--backend-directory={Path(program).parents[1] / 'backends'}"]
    command += ["--allow-grpc=false", "--allow-metrics=false", "--disable-auto-complete-config"]
    server = Process(command, port, repository.with_suffix(".log"))
    try:
        with triton.InferenceServerClient(f"127.0.0.1:{port}") as client:
            eventually(client.is_server_ready)
            print("Triton", client.get_server_metadata()["version"])
            for model in models:
                compare(client, model)
            compare_sequences(client, stepped, fan)
    finally:
        server.stop()


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
