"""What a fit found, in words."""

from torchnpsem.columns.tuning import FREEDOMS
from torchnpsem.ssm.decoder import LinearDecoder
from torchnpsem.ssm.parameters import Parameters
from torchnpsem.ssm.shared import SharedLayout

# A tide has dozens of lines, and the first few say what it is.
MOST_NAMED_SEASONS = 5


def seasons_in_words(parameters: Parameters) -> list[str]:
    """Return each period in the units of the time index, or else in steps."""
    clock, periods = (
        parameters.encoder.clock,
        parameters.layout.seasons if parameters.layout else [],
    )
    return [f"{steps:.4g} steps" if clock is None else clock.describe(steps) for steps in periods]


def structure_in_words(parameters: Parameters) -> str:
    layout, seasons = parameters.layout, seasons_in_words(parameters)
    named = ", ".join(seasons[:MOST_NAMED_SEASONS])
    if len(seasons) > MOST_NAMED_SEASONS:
        named += f" and {len(seasons) - MOST_NAMED_SEASONS} more"
    parts = [f"order {parameters.order}", f"seasons of {named}" if seasons else "no seasons"]
    if layout is not None and layout.terms.degree:
        parts.append("a trend")
    if parameters.decoder is not None:
        kind = "a linear" if isinstance(parameters.decoder, LinearDecoder) else "your"
        parts.append(
            f"{len(parameters.Q)} state(s) behind {len(parameters.R)} columns, by {kind} decoder"
        )
    if isinstance(layout, SharedLayout):
        parts.append(f"{len(layout.Q)} columns that share {layout.rank} factor(s)")
    parts += _columns_in_words(parameters)
    if parameters.dynamics.is_linear or parameters.strength:
        parts.append("nonlinear dynamics" if parameters.strength else "linear dynamics")
    else:
        parts.append("linear dynamics, since left-out data supported nothing more")
    return "; ".join(parts)


def _columns_in_words(parameters: Parameters) -> list[str]:
    """Name what any column has."""
    found: list[str] = []
    for column in parameters.columns or () if parameters.dresses else ():
        measure, swings = column.measure, column.volatility
        warp = {0.0: "a logarithmic scale", 0.5: "a square-root scale"}.get(measure.warp.power, "")
        has = {
            "a level that may drift": column.drifts,
            "seasons that drift": any(
                s.name.startswith(("season", "swell")) for s in column.states
            ),
            "a volatility": any(swings.weights[1:-1]) or swings.profile,
            "heavy tails": swings.freedom < FREEDOMS[-1],
            f"{measure.family.replace('_', ' ')} values" if measure.counts else warp: True,
            "a floor": measure.low.piled,
            "a ceiling": measure.high.piled,
        }
        found += [words for words, present in has.items() if words and present]
    return list(dict.fromkeys(found))
