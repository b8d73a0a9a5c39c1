"""What a fit found, in words."""

from torchnpsem.ssm.parameters import Parameters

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
    if parameters.dynamics.is_linear or parameters.strength:
        parts.append("nonlinear dynamics" if parameters.strength else "linear dynamics")
    else:
        parts.append("linear dynamics, since left-out data supported nothing more")
    return "; ".join(parts)
