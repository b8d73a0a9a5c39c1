"""Following one call of the user's code, on one row, operation by operation.

Each tensor that depends on the inputs has a shadow, which holds a register for each of its numbers.
Shadows belong to storages, so views and writes in place need no rules. All other tensors, such as
weights and whatever is computed from them alone, enter the program as they are at this moment.

`make_fx` rests on the same hook, but takes seconds to import and ten times as long to trace.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._decomp import decomposition_table
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from torchnpsem.kernels import rules
from torchnpsem.kernels.program import NotCompilable, Value, Writer

READS = "it reads a value of the state in Python, as `if` and `float` do (torch.where does not)"
LEAVES = "it takes the state out of PyTorch, as NumPy does"
ESCAPES = dict.fromkeys(
    ("__bool__", "__float__", "__int__", "__index__", "item", "tolist"), READS
) | dict.fromkeys(("numpy", "__array__", "__dlpack__", "data_ptr"), LEAVES)
# The register of a result that no instruction gives, such as the position of a maximum.
UNKNOWN = -1


def trace(function: Callable[..., Tensor], *inputs: Value) -> Value:
    """Write what `function` does to the inputs' examples, and return its result."""
    tracer = _Tracer(inputs[0].writer)
    with torch.inference_mode(False), torch.no_grad():
        examples = [given.example.clone() for given in inputs]
        for example, given in zip(examples, inputs, strict=True):
            tracer.write(example, given)
        try:
            with _eager(), _Escapes(tracer), tracer:
                result = function(*examples)
        except Exception as error:  # The user's code can raise anything, or catch our refusal.
            raise NotCompilable(tracer.refusal or f"tracing it raised {error!r:.200}") from error
    if tracer.refusal:
        raise NotCompilable(tracer.refusal)
    return tracer.writer.value(tracer.read(result))


def _eager() -> AbstractContextManager[Any]:
    """Code under `torch.compile` would compile the tracer too. Without any, spare the import."""
    compiles = "torch._dynamo" in sys.modules
    return torch.compiler.set_stance("force_eager") if compiles else nullcontext()


class _Tracer(TorchDispatchMode):
    def __init__(self, writer: Writer) -> None:
        super().__init__()
        self.writer, self.refusal = writer, ""
        # Each holds on to its storage, so that the address is not used again.
        self._shadows: dict[int, tuple[np.ndarray, Any]] = {}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Skipping it would import it.

    def follows(self, given: Any) -> bool:
        return isinstance(given, Tensor) and _key(given) in self._shadows

    def refuse(self, reason: str) -> NotCompilable:
        self.refusal = self.refusal or reason
        return NotCompilable(reason)

    def read(self, given: Any) -> Any:
        if not self.follows(given):
            return given
        places = self._shadow(given).copy()
        if (places == UNKNOWN).any():
            raise self.refuse("it uses the position of a largest value, or another by-product")
        return Value(self.writer, places)

    def write(self, tensor: Tensor, value: Any) -> None:
        if tensor.is_complex():
            raise self.refuse("it uses complex numbers")
        if not self.follows(tensor):
            storage = tensor.untyped_storage()
            size = storage.nbytes() // tensor.element_size()
            if tensor.numel() == size:
                places = np.empty(size, int)
            else:  # The rest of the storage stays what it was.
                places = self.writer.value(tensor.as_strided((size,), (1,), 0)).places.copy()
            self._shadows[_key(tensor)] = places, storage
        places = self.writer.value(value).places
        shadow = self._shadow(tensor)
        shadow[...] = places.reshape(shadow.shape) if places.size == shadow.size else places

    def _shadow(self, tensor: Tensor) -> np.ndarray:
        places = self._shadows[_key(tensor)][0]
        if not tensor.numel():
            return np.empty(tensor.shape, int)
        strides = [stride * places.itemsize for stride in tensor.stride()]
        first = int(tensor.storage_offset()) * places.itemsize
        return np.ndarray(tensor.shape, int, places, first, strides)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = func.overloadpacket.__name__.removesuffix("_"), kwargs or {}
        if torch.Tag.nondeterministic_seeded in func.tags:
            # It goes on, or a lazy layer would be left without its first weights.
            self.refuse(f"it calls {name}, which may draw random numbers")
            return func(*args, **kwargs)
        idle = func.is_view or name in rules.IDLE or torch.Tag.inplace_view in func.tags
        if idle or not any(map(self.follows, _leaves((*args, *kwargs.values())))):
            return func(*args, **kwargs)
        value = self._value_of(
            name, func, args, {k: self.read(x) for k, x in kwargs.items() if k != "out"}
        )
        if value is None:
            return self._broken_up(name, func, args, kwargs)
        result = func(*args, **kwargs)
        first, *others = result if isinstance(result, tuple) else (result,)
        if name in (*rules.CASTS, "copy") and not first.is_floating_point():
            value = (rules.truth if first.dtype == torch.bool else rules.truncated)(
                self.writer.value(value)
            )
        self.write(first, value)
        for other in others:
            self.write(other, Value(self.writer, np.array(UNKNOWN)))
        return result

    def _value_of(self, name: str, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """Write an operation's instructions, or return None if it has no rule."""
        if name in rules.CASTS:
            return self.read(args[0])
        if name.startswith("bitwise") and args[0].dtype == torch.bool:
            name = name.replace("bitwise", "logical")
        if name == "index_put" and _fills_by_mask(*args):
            name, args = "masked_fill", (args[0], args[1][0], args[2])
        if rule := rules.ELEMENTWISE.get(name):
            given = [self.writer.value(self.read(x)) if isinstance(x, Tensor) else x for x in args]
            return rule(*given, **kwargs)
        if rule := rules.WHOLE.get(name) or rules.WHOLE.get(f"{func.namespace}.{name}"):
            return rule(*map(self.read, args), **kwargs)
        if name in rules.MOVES:
            return self._moved(func, args, kwargs, rules.MOVES[name])
        if name in rules.AFFINE and not any(map(self.follows, args[1:])):
            return self._probed(lambda x: func(x, *args[1:], **kwargs), args[0])
        return None

    def _moved(self, func: Any, args: Any, kwargs: Any, moved: tuple[int, ...]) -> Value:
        def converted(given: Any, data: bool) -> Any:
            if isinstance(given, list | tuple):
                return [converted(part, data) for part in given]
            if data:
                places = self.writer.value(self.read(given)).places
                return torch.tensor(places) if isinstance(given, Tensor) else int(places)
            if self.follows(given):
                raise self.refuse("it indexes by values of the state (torch.where does not)")
            return given.cpu() if isinstance(given, Tensor) else given

        # The dispatcher leaves out a default: padding with zeros, or writing without adding.
        args = (*args, 0.0) if len(args) == max(moved) else args
        if len(args) > 3 and args[3] is True:
            raise self.refuse("it accumulates into an index")
        given = [converted(part, position in moved) for position, part in enumerate(args)]
        return Value(self.writer, func(*given, **kwargs).numpy())

    def _probed(self, function: Callable[[Tensor], Tensor], tensor: Tensor) -> Value:
        basis = torch.eye(tensor.numel()).to(tensor)
        bias = function(torch.zeros_like(tensor)).flatten()
        matrix = torch.stack([function(row.view(tensor.shape)).flatten() for row in basis]) - bias
        return self.writer.affine(self.read(tensor).reshape((1, -1)), matrix, bias)

    def _broken_up(self, name: str, func: Any, args: Any, kwargs: Any) -> Any:
        if name == "_local_scalar_dense":
            raise self.refuse(READS)
        with self:
            found = decomposition_table.get(func, func.decompose)(*args, **kwargs)
        if found is NotImplemented:
            raise self.refuse(f"it calls {name}, for which the kernels have no instruction")
        return found


class _Escapes(TorchFunctionMode):
    """These ways out of a tensor never reach the dispatcher."""

    def __init__(self, tracer: _Tracer) -> None:
        super().__init__()
        self.tracer = tracer

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        reason = ESCAPES.get(getattr(func, "__name__", ""))
        if reason and self.tracer.follows(args[0]):
            raise self.tracer.refuse(reason)
        return func(*args, **(kwargs or {}))


def _fills_by_mask(tensor: Tensor, indices: Any, values: Tensor, adds: bool = False) -> bool:
    """Whether this is `x[mask] = number`."""
    whole = (
        len(indices) == 1 and indices[0].dtype == torch.bool and indices[0].shape == tensor.shape
    )
    return whole and values.numel() == 1 and not adds


def _key(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata if tensor.layout == torch.strided else 0


def _leaves(given: Any) -> Iterator[Any]:
    for part in given:
        yield from part if isinstance(part, list | tuple) else (part,)
