"""Installs torch's CPU build where the usual one would bring gigabytes of CUDA to no purpose.

`make` runs this in its environment, with the requirements for torch, before it installs the rest.
It never fails: pip then finds torch in place, or installs the usual build.
"""

import importlib.util
import os
import re
import shutil
import subprocess
import sys

UV = "uv>=0.9"  # it knows where PyTorch keeps each build
IMPATIENT = {"UV_HTTP_RETRIES": "0", "UV_HTTP_CONNECT_TIMEOUT": "5"}
NVIDIA_DEVICES = ("/proc/driver/nvidia", "/dev/nvidiactl")
_PLAIN = re.compile(r"torch\w*([=<>~!]=?[\d.*]+,?)*")  # and no file, index or build of the user's


def is_wanted(requirements: list[str]) -> bool:
    """Only on Linux does the usual build bring CUDA. A torch that is there already stays."""
    has_nvidia = shutil.which("nvidia-smi") or any(map(os.path.exists, NVIDIA_DEVICES))
    if sys.platform != "linux" or has_nvidia or importlib.util.find_spec("torch"):
        return False
    return all(map(_PLAIN.fullmatch, requirements))


def install(requirements: list[str], python: str = sys.executable) -> bool:
    """torchvision comes too, since the usual one does not load beside the CPU build."""
    cpu = ["--python", python, "--torch-backend", "cpu", *requirements, "torch", "torchvision"]
    for words in (["pip", "install", "--quiet", UV], ["uv", "pip", "install", "--quiet", *cpu]):
        ran = subprocess.run(
            [python, "-m", *words], env=IMPATIENT | os.environ, capture_output=True
        )
        if ran.returncode:
            return False
    return True


def main(requirements: list[str], python: str = sys.executable) -> None:
    if is_wanted(requirements):
        print("no NVIDIA card was found, so torch's CPU build is being installed", flush=True)
        if not install(requirements, python):
            print("that build could not be fetched, so the usual, larger one is being installed")


if __name__ == "__main__":
    main(sys.argv[1:])
