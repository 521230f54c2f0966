"""Compile the default programs for a T4, an A100 and an H100, in an environment with no GPU."""

import sys

from compatibility import find_python
from environments import ROOT, Environment

PACKAGES = "jax-cuda12-pjrt", "jax-cuda12-plugin", "nvidia-cuda-nvcc-cu12"

if __name__ == "__main__":
    environment = Environment(ROOT / ".venv-gpu", find_python())
    environment.install(*PACKAGES)
    # JAX ignores a plugin of another release, and the plugin may lag behind.
    (plugin,) = environment.bin.parent.glob("lib/*/site-packages/jax_cuda12_plugin-*.dist-info")
    release = plugin.stem.split("-")[1]
    environment.install(f"jax=={release}", f"jaxlib=={release}", "--editable", ".")
    (compiler,) = environment.bin.parent.glob("lib/*/site-packages/nvidia/cuda_nvcc")
    flags = {"JAX_PLATFORMS": "cpu", "XLA_FLAGS": f"--xla_gpu_cuda_data_dir={compiler}"}
    environment.run("python", "scripts/gpu_programs.py", *sys.argv[1:], **flags)
