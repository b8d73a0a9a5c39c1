"""The tensors that the user passed as Q, R or H. They stay the user's, read at each call."""

from typing import Any

from torch import Tensor, nn


class GivenTensors(nn.Module):
    """Those that are a `Parameter` become the model's, so that an optimiser finds them."""

    def __init__(self, tensors: dict[str, Tensor]) -> None:
        super().__init__()
        self.names = list(tensors)
        for name, tensor in tensors.items():
            setattr(self, name, tensor)

    def tensors(self) -> dict[str, Tensor]:
        return {name: getattr(self, name) for name in self.names}

    def __getstate__(self) -> dict[str, Any]:
        # The result of a computation cannot be copied with its graph.
        state = super().__getstate__()
        return {name: x.detach() if isinstance(x, Tensor) else x for name, x in state.items()}

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        for name, parameter in self.named_parameters():
            state_dict.setdefault(prefix + name, parameter)  # Earlier releases kept none.
        super()._load_from_state_dict(state_dict, prefix, *rest)
