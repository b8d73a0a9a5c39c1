"""NPSEM, the module that users hold: its arguments, and its files.

Its calls come from the files beside this one, by job. `estimates.py` lists them.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchnpsem.api.estimates import GivenTensors
from torchnpsem.api.explaining import Explaining
from torchnpsem.config import AUTO, ESTIMATED, Config, is_fixed
from torchnpsem.data.options import (
    read_bounds,
    read_H,
    read_noise_option,
    read_observation,
    read_order,
    read_seasons,
    read_switch,
)
from torchnpsem.dynamics.anchored import AnchoredLLR
from torchnpsem.dynamics.llr import LLR
from torchnpsem.errors import InputError, check_choice, check_count, optional_count
from torchnpsem.fitting.account import structure_in_words
from torchnpsem.fitting.admission import (
    check_columns_are_possible,
    check_decoder_is_possible,
    check_lags_are_possible,
    check_rank_is_possible,
    finds_order,
)
from torchnpsem.io.containers import is_labelled
from torchnpsem.io.files import PathLike, write_atomically
from torchnpsem.runtime import check_size, insulated
from torchnpsem.smoothers.base import Smoother
from torchnpsem.smoothers.cpfbs import CPFBS
from torchnpsem.ssm.dynamics import Dynamics, as_estimator
from torchnpsem.storage.formats import check_parameters, contents_checked, file_contents, read_file
from torchnpsem.storage.module import constructor_arguments
from torchnpsem.storage.upgrade import as_model


class NPSEM(Explaining):
    """The model x_t = m(x_{t-1}, ..., x_{t-order}, z_t, t) + N(0, Q), y_t = H x_t + N(0, R).

    Args:
        dynamics: the estimator of m, or a known m. None is `AnchoredLLR()`, or with lags small
            networks.
        smoother: None is `CPFBS()`, or with lags `GaussNewton()` where that is as good.
        Q: "isotropic", "diagonal", "full" or "local" to estimate it; a number or matrix to fix it.
            A tensor is read anew at each call, and gets a gradient from `log_prob`.
            Among variances, one for each column, those that are None or NaN are estimated.
            "auto" is diagonal; with lags it is full, and varies with the state.
        R: as Q, without "local". It may also be known per step, as (T, p) or (T, p, p).
        H: None for the identity, a matrix (p, d), matrices (T, p, d) or a function of states.
        covariate_lags: how many differences z_t - z_{t-l} the dynamics see beside z_t.
        observation_tails: "gaussian", or "student" for data with spikes.
        state_dim: d, where H is a function and d differs from p, or with a decoder.
        catalog: what m learns from: the "smoothed" paths of each iteration, or once and for all
            the "observations" or the "truth".
        start_iterations: None starts from the most likely linear model, and accelerates EM. A
            count starts from that many Kalman EM iterations, and runs plain EM, as the paper does.
        rebalance: whether to start from an even split of the noise between Q and R, where that
            is clearly more likely than the linear start, or the columns are seen only in turn.
        order: the steps that m looks back, or "auto". None is "auto" for the default dynamics,
            `AnchoredLLR` and `NeuralDynamics()` with a free Q and no H, and otherwise 1.
        seasons: periods, in steps or as durations such as "7D"; or "auto". Either brings a trend
            if the data have one. None is "auto" where `order` would be, and for your own
            network; otherwise [].
        fit_uncertainty: whether bands include the uncertainty of m, Q and R.
        drift: whether the level, the slope, the seasons and the covariates' gains may change with
            time. "auto" lets them wherever `seasons` is "auto".
        volatility: whether the size of the noise may, and its tails be heavy. "auto" as for drift.
        observation: "gaussian", "poisson", "negative_binomial", "bernoulli", or a dict of those by
            column. "auto" finds a Box-Cox power, the rounding, a floor and a ceiling. None
            is "auto" wherever `seasons` is, and otherwise "gaussian".
        bounds: (lower, upper) with None for an open end, or a dict of those by column. No result
            lies outside them, and a value on one means "there or beyond".
        rank: asks for the model of many columns, with so many shared factors. None takes that
            model where the table calls for it, and finds their number.
        decoder: a map from `state_dim` states to the columns, which `fit` learns: "linear", or a
            module from (n, d) to each column's mean, log rate or logit, or to a `Distribution`.
    """

    @insulated
    def __init__(
        self,
        dynamics: Dynamics | None = None,
        smoother: Smoother | None = None,
        Q: Any = AUTO,
        R: Any = "diagonal",
        H: Any = None,
        covariate_lags: int = 1,
        observation_tails: str = "gaussian",
        *,
        state_dim: int | None = None,
        catalog: str = "smoothed",
        start_iterations: int | None = None,
        rebalance: bool = True,
        order: int | str | None = None,
        seasons: Any = None,
        fit_uncertainty: bool = True,
        drift: bool | str = AUTO,
        volatility: bool | str = AUTO,
        observation: Any = None,
        bounds: Any = None,
        rank: int | None = None,
        decoder: str | nn.Module | None = None,
    ) -> None:
        if not isinstance(dynamics, Dynamics | None):
            raise InputError(
                f"dynamics must be a Dynamics object, such as AnchoredLLR(), not {dynamics!r}. "
                "Wrap a known map in FunctionDynamics, and a network in NeuralDynamics."
            )
        if not isinstance(smoother, Smoother | None):
            raise InputError(
                f"smoother must be CPFBS(), GaussNewton() or EnKS(), not {smoother!r}."
            )
        check_choice("observation_tails", observation_tails, ("gaussian", "student"))
        check_choice("catalog", catalog, ("smoothed", "observations", "truth"))
        unset = {
            "dynamics": dynamics is None,
            "smoother": smoother is None,
            "Q": isinstance(Q, str) and Q == AUTO,
        }
        tensors = {name: x for name, x in {"Q": Q, "R": R, "H": H}.items() if isinstance(x, Tensor)}
        labelled = {
            name: copy.deepcopy(x) for name, x in {"Q": Q, "R": R}.items() if is_labelled(x)
        }
        dynamics = as_estimator(AnchoredLLR() if dynamics is None else dynamics)
        smoother = CPFBS() if smoother is None else smoother
        Q = read_noise_option("Q", "diagonal" if unset["Q"] else Q, (*ESTIMATED, "local"))
        paper_like = catalog != "smoothed" or start_iterations is not None or smoother.own_code
        free = H is None and decoder is None and not is_fixed(Q) and not paper_like
        free = free and smoother.locality is None  # A field is of order 1, with no seasons.
        # The order sets the shape of a module's input, and the seasons do not.
        any_order = free and finds_order(dynamics)
        finds_seasons = any_order or (
            free and dynamics.users_module is not None and dynamics.history == "flat"
        )
        config = Config(
            Q=Q,
            R=read_noise_option("R", R, ESTIMATED),
            H=read_H(H),
            covariate_lags=check_size(
                "covariate_lags", check_count("covariate_lags", covariate_lags, 0), 2**16
            ),
            observation_tails=observation_tails,
            state_dim=optional_count("state_dim", state_dim),
            catalog=catalog,
            start_iterations=optional_count("start_iterations", start_iterations, 0),
            rebalance=bool(rebalance),
            order=read_order((AUTO if any_order else 1) if order is None else order),
            seasons=read_seasons((AUTO if finds_seasons else ()) if seasons is None else seasons),
            fit_uncertainty=bool(fit_uncertainty),
            left_out=tuple(name for name, left in unset.items() if left),
            drift=read_switch("drift", drift),
            volatility=read_switch("volatility", volatility),
            bounds=read_bounds(bounds),
            rank=optional_count("rank", rank, 0),
            decoder=decoder,
        )
        observation = config.usual_observation if observation is None else observation
        config = replace(config, observation=read_observation(observation))
        check_decoder_is_possible(config, dynamics, smoother)
        check_columns_are_possible(config)
        check_rank_is_possible(config, dynamics, smoother)
        check_lags_are_possible(config, dynamics, smoother)
        super().__init__(config, dynamics.given)
        self._smoother, self._labelled = smoother, labelled
        if tensors:
            self.given = GivenTensors(tensors)

    @classmethod
    def paper(cls, **changes: Any) -> Self:
        """Return the configuration of Chau, Ailliot and Monbet, with any arguments changed.

        Args:
            changes: any arguments of `NPSEM`.

        Returns:
            A model that is not fitted yet.
        """
        arguments: dict[str, Any] = {
            "dynamics": LLR(lag=5, kernel="box", paths=2, regress_on_covariates=False),
            "smoother": CPFBS(particles=10, trajectories=5, proposal="bootstrap"),
            "Q": "isotropic",
            "R": "isotropic",
            "covariate_lags": 0,
            "start_iterations": 100,
            "fit_uncertainty": False,
        }
        return cls(**(arguments | changes))

    @insulated
    def save(self, path: PathLike) -> None:
        """Write the fitted model. The file holds numbers and names, never code.

        Args:
            path: the file, which is replaced whole or not at all.
        """
        write_atomically(Path(path), self._file_contents())

    def _file_contents(self) -> bytes:
        self._check_fitted()
        state = {name: value.cpu() for name, value in self.state_dict().items()}
        return file_contents("model", {"settings": self._configuration(), "state": state})

    @classmethod
    @insulated
    def load(
        cls,
        path: PathLike,
        *,
        dynamics: Dynamics | None = None,
        smoother: Smoother | None = None,
        H: Any = None,
        decoder: nn.Module | None = None,
    ) -> Self:
        """Read a model onto the CPU. Your own code is never stored, and must be passed again.

        Args:
            path: a file that `save` wrote, or a checkpoint, of this release or an earlier one.
            dynamics: your own dynamics, built as for the fit. Their weights are restored.
            smoother: your own smoother, or another to use instead of the stored one.
            H: the function H, if it was one.
            decoder: your own module, built as for the fit. Its weights are restored.

        Returns:
            The fitted model.
        """
        stored = read_file(path, "model", "checkpoint")
        with contents_checked(path):
            stored = as_model(stored) if stored["kind"] == "checkpoint" else stored
            own = {"dynamics": dynamics, "smoother": smoother, "H": H, "decoder": decoder}
            return cls._rebuilt(path, stored, own)

    @classmethod
    def _rebuilt(cls, path: PathLike, stored: dict[str, Any], supplied: dict[str, Any]) -> Self:
        model = cls(**constructor_arguments(stored["settings"], supplied))
        left_out = [name for name in stored["settings"]["left_out"] if supplied.get(name) is None]
        model.config = replace(model.config, left_out=tuple(left_out))
        if stored["state"]["standard_Q"].dtype == torch.float64:
            model.double()
        # The settings hold the values of any tensors that were given.
        state = {key: x for key, x in stored["state"].items() if not key.startswith("given.")}
        try:
            model.load_state_dict(state)
        except RuntimeError as error:
            raise InputError(
                f"{path} does not match the dynamics or the decoder given: it was fitted with "
                f"{stored['settings']['dynamics']['kind']}. Build them as for the fit. {error}"
            ) from error
        model.dynamics.finish()
        check_parameters(model.estimates(model.forms()))
        return model

    def extra_repr(self) -> str:
        shown = {name: value for name, value in self.settings.items() if value is not None}
        del shown["dynamics"], shown["smoother"], shown["left_out"]
        listed = ", ".join(f"{name}={value!r}" for name, value in shown.items())
        status = "not fitted"
        if self.is_fitted and self.standard_Q.numel() and self.device.type != "meta":
            Q, R = (float(matrix.diagonal().mean()) for matrix in (self.Q, self.R))
            status = f"fitted: d={len(self.Q)}, p={len(self.R)}, mean Q={Q:.4g}, mean R={R:.4g}"
            status += f"\n{structure_in_words(self.estimates(self.forms()))}"
        return f"{status}\n{listed}\nsmoother={self.smoother!r}"

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # An explicit cast, as by .double(), also sets the float type that results are given in.
        probe = torch.empty(0, device="cpu")
        casts = {fn(probe.to(kind)).dtype for kind in (torch.float16, torch.float32)}
        if len(casts) == 1:
            if casts - {torch.float32, torch.float64}:
                raise InputError("Half precision cannot hold these sums. Use float32 or float64.")
            if self.is_fitted:
                self.encoder.dtype_name = str(casts.pop()).removeprefix("torch.")
        return super()._apply(fn, recurse)
