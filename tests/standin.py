"""A GPU for machines that have none: real arithmetic, under a GPU's rules.

Its tensors say that they are on torch's `meta` device, and keep their values on the CPU. Like CUDA
it refuses operations that mix devices, and NumPy cannot read it. Like MPS it has no float64.
"""

import contextlib

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

DEVICE = torch.device("meta")
aten = torch.ops.aten
TRANSFERS = (aten._to_copy.default, aten.copy_.default)
INDEXING = (aten.index.Tensor, aten.index_put_.default, aten.index_put.default)


def mapped(kind, change, value):
    """Changes each tensor of that kind. torch's own pytrees would double the time of a test."""
    if isinstance(value, kind):
        return change(value)
    if isinstance(value, (list, tuple)):
        return type(value)([mapped(kind, change, item) for item in value])
    if isinstance(value, dict):
        return {key: mapped(kind, change, item) for key, item in value.items()}
    return value


class Resident(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        if held.dtype in (torch.float64, torch.complex128):
            raise TypeError("the stand-in device has no float64")
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        tensor = cls._make_wrapper_subclass(
            cls, held.shape, dtype=held.dtype, device=DEVICE, **layout
        )
        tensor.held = held
        return tensor

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        raise RuntimeError("the stand-in device is switched off")


class Rules(TorchDispatchMode):
    def __init__(self, capacity):
        super().__init__()
        self.capacity, self.convolutions = capacity, 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs, tensors = dict(kwargs or {}), []
        mapped(torch.Tensor, tensors.append, (args, kwargs))
        resident = {id(t.held): t for t in tensors if isinstance(t, Resident)}
        strays = [t for t in tensors if not isinstance(t, Resident) and t.ndim]
        if func in INDEXING and isinstance(args[0], Resident):
            strays = [t for t in strays if t.is_floating_point()]  # indices may be on the CPU
        if resident and strays and func not in TRANSFERS:
            raise RuntimeError(f"{func} found tensors on two devices")
        stays = bool(resident) and func is not aten.copy_.default
        if kwargs.get("device") is not None:
            stays, kwargs["device"] = kwargs["device"] == DEVICE, torch.device("cpu")
        plain_args, kwargs = mapped(Resident, lambda t: t.held, (args, kwargs))
        result = func(*plain_args, **kwargs)
        self.convolutions += stays and func is aten.convolution.default

        def placed(t):
            if id(t) in resident and func._schema.is_mutable:
                return resident[id(t)]
            if stays and t.numel() > self.capacity:
                raise torch.OutOfMemoryError("the stand-in device is out of memory")
            return Resident(t.resolve_conj().resolve_neg()) if stays else t

        return mapped(torch.Tensor, placed, result)


class Uploads(TorchFunctionMode):
    """torch drops the values of a tensor that is made for `meta`, before dispatch sees them."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if func is torch.Tensor.tolist:
            return args[0].cpu().tolist()
        if func is torch.Tensor.quantile and args[0].is_meta:  # torch's own, for each device
            return func(*mapped(Resident, torch.Tensor.cpu, args), **kwargs).to(DEVICE)
        if func is torch.Tensor.new_tensor and args[0].is_meta:
            return torch.tensor(args[1], **({"dtype": args[0].dtype} | kwargs)).to(DEVICE)
        if func in (torch.tensor, torch.as_tensor) and kwargs.get("device") == DEVICE:
            data = (
                args[0] if torch.is_tensor(args[0]) else func(*args, **kwargs | {"device": "cpu"})
            )
            return data.to(DEVICE, kwargs.get("dtype"))
        return func(*args, **kwargs)


@contextlib.contextmanager
def running(capacity=2**40):
    """`capacity` is the most values that one tensor may hold."""
    with Uploads(), Rules(capacity) as rules:
        yield rules
