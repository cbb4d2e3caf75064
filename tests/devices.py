"""A second device, simulated on the CPU, that applies the stricter of CUDA's and MPS's rules.

Tensors are real, and a mark on their storage says that they are on the device. Torch calls may
not mix it with the CPU, it has no float64, and numpy cannot read it.
"""

import threading
from contextlib import contextmanager
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode, redispatch_function

DEVICE, CPU = torch.device("mps"), torch.device("cpu")
_UNCHECKED = {"_parse_to", "_has_compatible_shallow_copy_type", "__set__", "copy_", "backward"}
_SHAPED_LIKE = {"view_as", "reshape_as", "expand_as"}
_INDEXING = {"__getitem__", "__setitem__", "index_put_"}


class DeviceRuleError(Exception):
    """No RuntimeError, so that nothing takes it for a failure of the user's module."""


def _tensors(value):
    if isinstance(value, Tensor):
        return [value]
    if isinstance(value, dict):
        value = list(value.values())
    return [x for item in value for x in _tensors(item)] if isinstance(value, tuple | list) else []


def _on_device(x):
    return x.layout == torch.strided and hasattr(x.untyped_storage(), "on_device")


def _marked(result, name):
    for x in _tensors(result):
        if x.dtype == torch.float64:
            raise DeviceRuleError(f"{name} makes float64 on the device")
        if x.layout == torch.strided:
            x.untyped_storage().on_device = True
    return result


def _move(x, name, args, kwargs):
    """`to` or `cpu`."""
    like, copy = _tensors(args[:1]), kwargs.pop("copy", False)
    device, dtype, *_ = (CPU, None) if name == "cpu" else torch._C._nn._parse_to(*args, **kwargs)
    there = _on_device((like or [x])[0]) if like or device is None else device.type == DEVICE.type
    y = x.to(dtype or x.dtype, copy=copy or there != _on_device(x))
    return _marked(y, name) if there else y


def _check(name, args, kwargs):
    """Raise if the call mixes devices. Indices and single numbers may stay on the CPU."""
    inputs = _tensors((args, kwargs))
    if name in _INDEXING:
        indices, values = _tensors(args[1]), _tensors(args[2:])
        if not _on_device(args[0]) and any(_on_device(x) for x in indices if x.ndim):
            raise DeviceRuleError("a tensor on the CPU is indexed from the device")
        inputs = [args[0], *values] if indices else []
    if any(map(_on_device, inputs)) and any(x.ndim and not _on_device(x) for x in inputs):
        raise DeviceRuleError(f"{name} mixes the device and the CPU")


class _Rules(TorchFunctionMode):
    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, kwargs = getattr(func, "__name__", ""), dict(kwargs or {})
        if name == "__get__":
            return self._attribute(func, args[0])
        if name in ("to", "cpu"):
            return _move(args[0], name, args[1:], kwargs)
        if name in _UNCHECKED:
            return func(*args, **kwargs)
        if name == "grad":
            found = func(*args, **kwargs)
            _marked(
                [g for g, x in zip(found, _tensors(args[1]), strict=True) if _on_device(x)], name
            )
            return found
        if getattr(func, "namespace", None) == "jlcm":  # Our operators are written in Python.
            with self:
                return redispatch_function(func, types, args, kwargs)
        first_decides = name in _INDEXING | _SHAPED_LIKE or name == "__deepcopy__"
        there = any(map(_on_device, args[:1] if first_decides else _tensors((args, kwargs))))
        if there and name in ("numpy", "__array__", "data_ptr"):
            raise DeviceRuleError(f"{name} reads the device")
        if kwargs.get("device") is not None:
            there, kwargs["device"] = torch.device(kwargs["device"]).type == DEVICE.type, CPU
        elif name not in _SHAPED_LIKE and name != "__deepcopy__":
            _check(name, args, kwargs)
        if there and kwargs.get("generator") is not None:
            raise DeviceRuleError(f"{name} uses a generator of the CPU's on the device")
        result = func(*args, **kwargs)
        if there and name.endswith("_") and result is args[0] and not _on_device(result):
            raise DeviceRuleError(f"{name} writes from the device to the CPU")
        return _marked(result, name) if there else result

    def _attribute(self, getter, x):
        name, value = getter.__self__.__name__, getter(x)
        if not _on_device(x):
            return value
        if name == "grad":
            return _marked(value, name)
        return {"device": DEVICE, "is_cpu": False}.get(name, value)


@contextmanager
def second_device():
    """Inside this, `compute="mps"` is the simulated device, in every thread."""
    run = threading.Thread.run

    def run_by_the_rules(thread):
        with _Rules():
            run(thread)

    with (
        mock.patch("torch.backends.mps.is_available", return_value=True),
        mock.patch("torch.mps.recommended_max_memory", return_value=16 << 30),
        mock.patch.object(threading.Thread, "run", run_by_the_rules),
        _Rules(),
    ):
        yield DEVICE
