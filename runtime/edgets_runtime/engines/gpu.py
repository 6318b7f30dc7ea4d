"""Find the GPU by asking the driver itself, so that the answer depends on no Python package."""

import ctypes
import os
import sys
from dataclasses import dataclass

from edgets_runtime.core.errors import DeviceError

_MAJOR, _MINOR = 75, 76  # CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_*
_NO_DEVICE = 100
_NO_ACCESS = (
    "On a Jetson the user must be in the groups video and render. Elsewhere, load the kernel module "
    "with `sudo nvidia-modprobe -c 0 -u`"
)
_CAUSES = {
    34: "The CUDA library is a stub, not the driver",
    _NO_DEVICE: f"It sees no GPU. {_NO_ACCESS}",
    801: _NO_ACCESS,
    803: "It and its kernel module differ in version, which a reboot mends",
    999: _NO_ACCESS,
}


class NoGpuError(DeviceError):
    """The box has no driver, or its GPUs were hidden on purpose. Running on the CPU is then no fault."""


@dataclass(frozen=True)
class Gpu:
    """The GPU, as its driver describes it. `cuda` is the newest CUDA version that the driver supports."""

    name: str
    capability: tuple[int, int]
    cuda: tuple[int, int]

    def __str__(self) -> str:
        return f"{self.name} (sm_{self.capability[0]}{self.capability[1]})"


def first_gpu() -> Gpu:
    """The first GPU that CUDA_VISIBLE_DEVICES leaves.

    Raises:
        NoGpuError: None is expected here.
        DeviceError: There is a driver, and it does not start.
    """
    try:
        driver = _load_driver()
    except OSError as error:
        raise NoGpuError("no NVIDIA driver is installed") from error

    def call(function: str, *arguments: object) -> None:
        status = getattr(driver, function)(*arguments)
        if status == _NO_DEVICE and os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
            raise NoGpuError("CUDA_VISIBLE_DEVICES hides every GPU")
        if status:
            failure = f"the NVIDIA driver does not start ({function} gave CUDA error {status})"
            raise DeviceError(f"{failure}. {_CAUSES[status]}" if status in _CAUSES else failure)

    version, device, major, minor = (ctypes.c_int() for _ in range(4))
    name = ctypes.create_string_buffer(256)
    call("cuInit", 0)
    call("cuDriverGetVersion", ctypes.pointer(version))
    call("cuDeviceGet", ctypes.pointer(device), 0)
    call("cuDeviceGetName", name, len(name), device)
    call("cuDeviceGetAttribute", ctypes.pointer(major), _MAJOR, device)
    call("cuDeviceGetAttribute", ctypes.pointer(minor), _MINOR, device)
    cuda = (version.value // 1000, version.value % 1000 // 10)
    return Gpu(name.value.decode(errors="replace"), (major.value, minor.value), cuda)


def find_gpu() -> Gpu | None:
    try:
        return first_gpu()
    except DeviceError:
        return None


def _load_driver() -> ctypes.CDLL:
    return ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
