"""Notices the calls that another library's wrapper, type or compiler has to be part of."""

import sys
from types import ModuleType


def pytorch() -> ModuleType:
    """For a call that has met PyTorch already."""
    from gpufilt._calls import pytorch

    return pytorch


def compiler() -> ModuleType:
    """For a call that `is_compiling`."""
    from gpufilt._calls import torch_compiler

    return torch_compiler


def is_compiling() -> bool:
    """Whether `torch.compile` is reading this code, or would read what it calls."""
    if "torch._dynamo" not in sys.modules or not hasattr(
        sys.modules["torch"].compiler, "is_dynamo_compiling"
    ):
        return False
    torch = sys.modules["torch"]
    if torch.compiler.is_dynamo_compiling():
        return True
    callback = getattr(torch._C._dynamo.eval_frame, "get_eval_frame_callback", None)
    return bool(callback and callback())
