"""Choosing the kind of model. A candidate is built only if it may win; the simpler wins a tie.

first order: the paper's model, after a short run
many lags:   a linear model about seasons, with networks on what it leaves
few lags:    the same on four lags, with local regression
shared:      each column's own lags, and a few factors between them
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchnpsem.config import AUTO
from torchnpsem.dynamics.anchored import AnchoredLLR
from torchnpsem.fitting.admission import may_share, must_share
from torchnpsem.fitting.column_start import columns_beside_m, wanted
from torchnpsem.fitting.decoder_start import begin_behind_decoder, with_first_decoder
from torchnpsem.fitting.factor_start import begin_shared
from torchnpsem.fitting.finish import DECISIVE_LEAD, pooled_map
from torchnpsem.fitting.iterations import Figures
from torchnpsem.fitting.problem import Chain, Problem, Stream
from torchnpsem.fitting.scoring import beats, gains, lead_per_value, score
from torchnpsem.fitting.start import (
    begin_field,
    distilled,
    needs_distillation,
    start,
    with_intervals,
)
from torchnpsem.fitting.step import em_step, recipe_for
from torchnpsem.fitting.survey import needs_lags
from torchnpsem.fitting.var_start import LagStart, is_curved
from torchnpsem.model.conditioning import Conditioning
from torchnpsem.model.model import Model
from torchnpsem.runtime import repeats
from torchnpsem.sampling import host_generator
from torchnpsem.smoothers.cpfbs import CPFBS

Begun = tuple[Model, Chain]


@dataclass(frozen=True)
class Candidate:
    name: str
    parameters: Model
    chain: Chain
    problem: Problem  # laid out for it, and cut to the steps of its trial

    @staticmethod
    def of(name: str, begun: Begun, problem: Problem) -> "Candidate":
        """`problem` may be a head of the one that it was begun on."""
        model, chain = begun
        problem = problem.laid_out(model)
        return Candidate(name, model, chain.head(len(problem.series)), problem)

    @property
    def parts(self) -> tuple[Model, Chain, Problem]:
        return self.parameters, self.chain, self.problem

    def run(self, iterations: int | None = None, kept: bool = False) -> "Candidate":
        """Take so many iterations, or as many as its recipe does. If `kept`, as the fit would."""
        problem, stream = self.problem, Stream.ITERATION if kept else Stream.PILOT

        def step(state: Begun, number: int) -> tuple[Begun, Figures]:
            stepped = em_step(*state, problem, problem.generator(stream, state[1].iteration + 1))
            if kept:
                problem.taken[id(state[1])] = *state, stepped
            return stepped[:2], stepped[2].scalars()

        count = repeats(iterations or recipe_for(self.parameters, problem.config).iterations or 0)
        model, chain = problem.loop.trial(self.name, (self.parameters, self.chain), step, count)
        return replace(self, parameters=model, chain=chain)

    def score(self, problem: Problem | None = None) -> Tensor:
        """Score it on its own problem, or on one that goes on from there."""
        model, guess = self.parameters, self.chain.following
        problem = self.problem if problem is None else problem.laid_out(model)
        if len(problem.series) > len(guess):
            guess = model.linear_path(problem.series, problem.generator(Stream.SCORE))
        return score(model, problem, guess, self.chain.memory)


# The observed steps that the first-order model is tried on, and those that candidates meet on.
PILOT_STEPS, TRIAL_STEPS = 1500, 8000
# By then a first-order map is good enough to leave nearly white errors.
PILOT_ITERATIONS = 8
# In log-likelihood: what a column's own model gains by chance on the steps that it was fitted to.
COLUMN_PENALTY = 5.0


def begin(blank: Model, problem: Problem) -> Begun:
    """Return the first parameters and chain, of the paper's model wherever that will do."""
    config = problem.config
    if blank.transition.locality:
        return begin_field(blank, problem)
    if must_share(config, blank.dynamics, problem.smoother, problem.series.values.shape):
        return begin_shared(blank, problem)
    if config.first_order:
        plain = problem.series.measured is None or (
            config.decoder is not None and not (config.drifts or config.volatile)
        )
        return (_begin_at_order_1 if plain else _begin_with_columns)(blank, problem)
    lagged, head = LagStart(blank, problem), problem.head(TRIAL_STEPS)
    asked = config.order not in (1, AUTO) or config.seasons not in ((), AUTO)
    if asked or config.H is not None or wanted(blank, problem):
        return _shared_if_linear(blank, problem) or _refined(lagged.begun(), lagged, head)
    if lagged.adds_nothing:
        return start(blank, problem)

    cheap, trial = _for_a_pilot(blank, problem)
    begun = start(cheap, trial)
    same = (
        cheap is blank and len(trial.series) == len(problem.series) and config.catalog == "smoothed"
    )
    pilot = Candidate("first order", *begun, trial)
    if not begun[0].dynamics.is_linear:
        pilot = pilot.run(PILOT_ITERATIONS, kept=same and "smoother" in config.left_out)

    def columns_gain() -> bool:
        ours, theirs = torch.as_tensor(lagged.groundwork.log_likelihoods), pilot.score(head)
        return bool(
            gains(ours.to(theirs), theirs).sum() > COLUMN_PENALTY * head.series.values.shape[1]
        )

    shows = needs_lags(pilot.parameters, head, lagged.found, lagged.order, columns_gain)
    if shows and (shared := _shared_if_linear(blank, problem, pilot)):
        return shared
    if shows and (many := _if_it_beats(pilot, lagged, head)):
        return _refined(many, lagged, head)
    return begun if same else start(blank, problem)


def _for_a_pilot(blank: Model, problem: Problem) -> tuple[Model, Problem]:
    """Local regression can be begun and dropped again at little cost, and leaves no trace."""
    dynamics, config = blank.dynamics, replace(problem.config, catalog="smoothed")
    own = not (dynamics.own_code or dynamics.expensive) and dynamics.history in ("few", "none")
    trial = replace(problem.head(PILOT_STEPS), config=config, smoother=CPFBS())
    return blank if own else blank.but(dynamics=AnchoredLLR()), trial


def _shared_if_linear(
    blank: Model, problem: Problem, pilot: Candidate | None = None
) -> Begun | None:
    """A few columns do as well with factors, and much sooner, unless their map is curved."""
    series = problem.series
    possible = may_share(problem.config, blank.dynamics, problem.smoother, series.values.shape[1])
    if not possible or series.covariates.shape[1]:
        return None
    if pilot is None:
        cheap, trial = _for_a_pilot(blank, problem)
        pilot = Candidate("first order", *start(cheap, trial), trial).run(PILOT_ITERATIONS)
    linear = replace(pilot, parameters=pilot.parameters.weakened(0.0))
    if lead_per_value(pilot.score(), linear.score(), pilot.problem.series) > DECISIVE_LEAD:
        return None
    begun = begin_shared(blank, problem)
    return None if begun[0].strength else begun


def _begin_with_columns(blank: Model, problem: Problem) -> Begun:
    columns = columns_beside_m(blank, problem)
    rng = host_generator(problem.generator(Stream.START, 6))
    given = Conditioning.of(blank.with_columns(columns), problem.series, None, rng, False)
    model, chain = _begin_at_order_1(blank, replace(problem, series=given.as_points(rng)))
    # The start may have learned more of the measures.
    measures = model.observation.measures or given.model.observation.measures
    model = model.with_columns(columns).but(measures=measures).with_count_noise()
    return model, replace(chain, drift=given.series.drift)


def _begin_at_order_1(blank: Model, problem: Problem) -> Begun:
    if problem.config.decoder is not None:
        return _begin_decoded(blank, problem)
    return (_begin_by_distillation if needs_distillation(blank, problem) else start)(blank, problem)


def _begin_decoded(blank: Model, problem: Problem) -> Begun:
    first, pseudos = with_first_decoder(blank, problem)
    # A module that is the whole of m begins at random, and the state has no units to hold it.
    whole = first.dynamics.learns and first.dynamics.users_module is not None
    if not (whole and first.dynamics.history == "own"):
        return begin_behind_decoder(first, problem, pseudos)
    trial = replace(problem, smoother=CPFBS(), series=with_intervals(problem.series))
    begun = begin_behind_decoder(first.but(dynamics=AnchoredLLR()), trial, with_intervals(pseudos))
    return _distilled_from(first, problem, begun, trial)


def _begin_by_distillation(blank: Model, problem: Problem) -> Begun:
    trial = replace(problem, smoother=CPFBS(), series=with_intervals(problem.series))
    return _distilled_from(blank, problem, start(blank.but(dynamics=AnchoredLLR()), trial), trial)


# A start that iterates: on a loader's first batches, or for a large module's teacher
# By then Q has come down, and the rest of the fit only refines it.
START_ITERATIONS = 70


def _distilled_from(blank: Model, problem: Problem, begun: Begun, trial: Problem) -> Begun:
    teacher = Candidate.of("teacher", begun, trial).run(START_ITERATIONS)
    chain = teacher.chain
    model = pooled_map(teacher.parameters, chain, trial)
    model = distilled(blank, problem, model, chain, trial)
    return model, replace(chain, iteration=0, pool=chain.pool[-1:])


def _if_it_beats(pilot: Candidate, lagged: LagStart, head: Problem) -> Begun | None:
    """Return the start with lags, unless the pilot predicts as well.

    Folds leave steps out of the networks, but not out of the seasons and the lags. Those can mimic
    a quiet oscillator where they were fitted, so such a case, if close, meets a hidden end.
    """
    # A user's module would keep what a trial taught it, so the usual networks stand in.
    usual = lagged.on(lagged.problem, stand_in=True)
    theirs, many = pilot.score(head), usual.begun()
    rival, baseline = Candidate.of("many lags", many, head), many[0].trend.baseline
    ours = rival.score()
    if not beats(ours, theirs):
        # Networks that have only seen the noisy values may do worse than none.
        linear = replace(rival, parameters=rival.parameters.linear_part()).score()
        ours = linear if beats(linear, ours) else ours
    if lead_per_value(theirs, ours, head.series) > DECISIVE_LEAD:
        return None
    # A weight gains about one on the steps that it was fitted to (Akaike). Lags have ridges.
    steps = int(head.series.observed[: len(ours)].any(1).sum())
    close = not beats(ours, theirs, baseline.weights.numel() / steps)
    if close and _may_oscillate_quietly(pilot, theirs, head):
        early = head.head(3 * steps // 4)
        ours = Candidate.of("many lags", usual.on(early).begun(), early).run().score(head)
        ours[: len(early.series)] = torch.nan
        if not beats(ours, pilot.run(2 * PILOT_ITERATIONS).score(head)):
            return None
    return many if usual is lagged else lagged.begun()


def _may_oscillate_quietly(pilot: Candidate, scored: Tensor, head: Problem) -> bool:
    model = pilot.parameters
    shares = model.Q.diagonal() / model.R.diagonal()
    if len(shares) < 2 or shares.log().mean() > 0 or not model.transition.can_be_weakened():
        return False
    return beats(scored, replace(pilot, parameters=model.weakened(0.0)).score(head))


def _refined(many: Begun, lagged: LagStart, head: Problem) -> Begun:
    """The columns' models were fitted beside linear lags. A curved m may do with less."""
    rival, steady = Candidate.of("many lags", many, head), lagged.steady()
    if (
        not (many[0].trend.drifts and many[0].strength and head.config.direct)
        or lagged.blank.dynamics.own_code
    ):
        return _few_or_many(many, lagged, head)
    ours, linear = rival.score(), replace(rival, parameters=many[0].linear_part()).score()
    if not beats(ours, linear):
        return _few_or_many(many, lagged, head)
    if head.config.order == AUTO and not lagged.found.terms.frequencies:
        cheap, trial = _for_a_pilot(lagged.blank, lagged.problem)
        pilot = Candidate("first order, with columns", *_begin_with_columns(cheap, trial), trial)
        theirs = pilot.run(PILOT_ITERATIONS).score()
        if beats(theirs, ours):
            return _begin_with_columns(lagged.blank, lagged.problem)
    decisive = lead_per_value(ours, linear, head.series) > DECISIVE_LEAD
    if steady is not None and decisive and is_curved(*rival.parts):
        begun = steady.begun()
        theirs = Candidate.of("steady", begun, head).score()
        if lead_per_value(ours, theirs, head.series) < DECISIVE_LEAD:
            many, lagged = begun, steady
    return _few_or_many(many, lagged, head)


# A model of few lags is still shedding noise at the end of its trial, so it may lag by this.
FEW_LAGS_CREDIT = 0.03


def _few_or_many(many: Begun, lagged: LagStart, head: Problem) -> Begun:
    """Given many lags of a noisy map, networks learn to filter it themselves, and R stays too low.

    The two predict about as well, but only the model with few lags finds the hidden state.
    """
    config = head.config
    free = config.order == AUTO and {"dynamics", "smoother"} <= set(config.left_out)
    rival = Candidate.of("many lags", many, head)
    if not free or not is_curved(*rival.parts, noisy=True):
        return many
    begun = lagged.begun(few_lags=True)
    few = Candidate.of("few lags", begun, head).run()
    ours, linear = few.score(), replace(few, parameters=begun[0].linear_part()).score()
    if not beats(ours, linear) or beats(rival.run().score(), ours, allowance=FEW_LAGS_CREDIT):
        return many
    if len(head.series) < len(lagged.problem.series):
        return few.parameters, begun[1]
    return few.parameters, replace(few.chain, iteration=0, pool=few.chain.pool[-1:])
