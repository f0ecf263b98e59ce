"""The rhythms that a group of subjects have in common.

Each shared rhythm is a template: a pattern, a frequency and perhaps a name. A subject's own is the
source of theirs that is most like it, even one too weak to be kept on its own. A subject who has
none gets the template itself, as a source too faint to change the fit, so that it can be followed.
"""

import dataclasses
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxssm.numerics import compiled, is_concrete
from jaxssm.numerics.signals import mean_of, ratio
from jaxssm.separation._head import locate
from jaxssm.separation._kinds import UNUSED
from jaxssm.separation._model import Model
from jaxssm.separation._steady import density
from jaxssm.separation._verdicts import (
    LINE,
    MOST_RHYTHMS,
    RHYTHM,
    names_of,
    on_the_scalp,
    plain_kinds,
)

T = TypeVar("T", bound=eqx.Module)

_SPREAD = 0.25  # the deviation of the log of the ratio of two subjects' frequencies
_ONE_NAME, _ALIKE = 0.4, 0.5  # what a name adds to a squared cosine, and the least that matches
_QUORUM = 1 / 3  # of the subjects must keep a rhythm on their own, and at least two
_MOST_TRIED = 32  # subjects whose rhythms are tried as templates
_FAINT, _WIDTH = 0.01, 2.0  # a borrowed rhythm's contrast, and its width in Hz


class Rhythms(NamedTuple):
    """Those that a subject's slots hold, or a group's templates."""

    patterns: Float[Array, "*any channels"]  # in the head's units and the data's reference
    scalp: Float[Array, "*any channels"]  # as they are compared
    seen: Float[Array, "*any channels"]  # 1 where the pattern is known
    hertz: Float[Array, " *any"]
    spread: Float[Array, " *any"]  # of the frequency
    names: Int[Array, " *any"]
    trust: Float[Array, " *any"]  # 0 where there is no rhythm
    kept: Bool[Array, " *any"]


def share(models: Model) -> tuple[Model, Float[Array, "subjects 12 slots"]]:
    """Give a group's models the same rhythms. Each keeps its own frequencies and patterns.

    A rhythm is shared if a third of the subjects, and at least two, keep it on their own. Another
    subject's is their most similar source, however weak. If they have none, a faint copy of the
    group's is put in a spare slot.

    Args:
        models: fitted ones with the same channels, stacked as `vmap` gives them.

    Returns:
        The models, and each shared rhythm's weights on their slots, the most common rhythm first.
        For one subject, `separate(model, y).means @ weights.T` holds the rhythms' courses. Rows
        past the last shared rhythm are zero. The matching is discrete, and has no gradient.

    Raises:
        ValueError: if the models are not a stack, or were fitted with `rhythms=False`.
    """
    said = models._verdicts
    if np.ndim(models._sensors.scale) != 2:
        raise ValueError("share takes a stack of models, with one leading axis. Fit under vmap.")
    if said is None or (is_concrete(said.judged) and not np.all(said.judged)):
        raise ValueError("These models have no rhythms yet. Fit them with rhythms=True.")
    return _shared(models)


@compiled
def _shared(models: Model) -> tuple[Model, Array]:
    templates, matches = common(jax.vmap(candidates)(models))
    models, slots = jax.vmap(adopt, (0, None, 0))(models, templates, matches)
    said = models._verdicts
    assert said is not None
    weights = (said.leaders[:, None] == slots[..., None]) * said.weights[:, None]
    rest = models.kinds.shape[1] - weights.shape[2]
    return models, lax.stop_gradient(jnp.pad(weights, ((0, 0), (0, 0), (0, rest))))


@compiled
def candidates(model: Model) -> Rhythms:
    """One for each slot of a rhythm. A group of slots stands in its leader's place."""
    model = lax.stop_gradient(model)
    steady, said, head = model._steady, model._verdicts, model._head
    assert said is not None
    slots, mixing = np.arange(len(said.kinds)), steady.mixing
    patterns = (
        (said.leaders == slots[:, None]) * said.weights @ (mixing - model._sensors.empty @ mixing).T
    )
    scalp = on_the_scalp(head, patterns)
    sizes = jnp.linalg.norm(scalp, axis=1, keepdims=True)
    seen = jnp.ones_like(patterns) * (1 - head.bad if head else 1)
    kept, hertz = said.kinds == RHYTHM, said.frequencies
    rhythms = (plain_kinds(steady) == RHYTHM) & (said.kinds != LINE) & (said.leaders == slots)
    names = jnp.where(said.names >= 0, said.names, names_of(said.places, said.fits, hertz))
    shapes = ratio(patterns * (head.units if head else 1) * seen, sizes), ratio(scalp, sizes), seen
    # Of two that are as much alike, the one with more evidence is the likelier to be meant.
    evidence = jnp.maximum((said.leaders == slots[:, None]) @ steady.evidence, 0)
    trust = rhythms * said.reliability * evidence / (evidence + model.settings.least_evidence / 2)
    found = Rhythms(*shapes, hertz, said.frequency_sd, names.astype(int), trust, kept & rhythms)
    return jax.tree.map(lambda x: x[steady.rhythms], found)


def _likeness(one: Rhythms, all_: Rhythms) -> Float[Array, "subjects slots"]:
    """It is zero where they do not match."""
    sizes = (all_.scalp**2 @ one.seen) * (all_.seen @ one.scalp**2)
    likeness = ratio((all_.scalp @ one.scalp) ** 2, sizes)
    named = (one.names >= 0) & (all_.names >= 0)
    likeness += named * jnp.where(one.names == all_.names, _ONE_NAME, -_ONE_NAME)
    apart = jnp.log(jnp.maximum(all_.hertz, 1) / jnp.maximum(one.hertz, 1)) / _SPREAD
    likeness *= jnp.exp(-(apart**2) / 2)
    return (likeness > _ALIKE) * likeness * all_.trust


@compiled
def common(found: Rhythms) -> tuple[Rhythms, Int[Array, "subjects templates"]]:
    """The templates, and each subject's match for each or −1. The best supported is taken first."""
    count, slots = found.trust.shape
    subjects, tried = (
        np.arange(count),
        np.unique(np.linspace(0, count - 1, _MOST_TRIED).astype(int)),
    )
    starts = jax.tree.map(lambda x: jnp.concatenate(x[tried]), found)
    likeness = jax.vmap(_likeness, (0, None))(starts, found)
    quorum = max(_QUORUM * count, min(count, 2))

    def best(likeness: Array, free: Array) -> tuple[Array, Array]:
        return (likeness * free).argmax(axis=-1), (likeness * free).max(axis=-1)

    def next_one(free: Array, _: None) -> tuple[Array, tuple]:
        chosen, worth = best(likeness, free)
        enough = jnp.sum(found.kept[subjects, chosen] & (worth > 0), axis=1) >= quorum
        support = worth.sum(axis=1) * enough * starts.kept * free[tried].ravel()
        n = support.argmax()
        members = jax.tree.map(lambda x: x[subjects, chosen[n]], found)
        template = _mean(members, worth[n], starts.scalp[n], support[n] > 0)
        # Their mean may match a subject whom no single one of them does.
        again, more = best(_likeness(template, found), free)
        matches = jnp.select([support[n] <= 0, more > 0, worth[n] > 0], [-1, again, chosen[n]], -1)
        return free & (matches[:, None] != np.arange(slots)), (template, matches)

    templates, matches = lax.scan(next_one, found.trust > 0, length=MOST_RHYTHMS)[1]
    taken = jnp.tril(templates.names == templates.names[:, None], -1).any(axis=1)
    return templates._replace(names=jnp.where(taken, -1, templates.names)), matches.T


def _mean(members: Rhythms, weights: Array, like: Array, kept: Array) -> Rhythms:
    signs, seen = jnp.sign(members.scalp @ like), members.seen.T * weights
    patterns, scalp = (mean_of(x.T * signs, seen) for x in members[:2])
    hertz = mean_of(members.hertz, weights)
    spread = jnp.sqrt(mean_of((members.hertz - hertz) ** 2 + members.spread**2, weights))
    votes = (members.names == members.names[:, None]) @ weights * (members.names >= 0)
    name = jnp.where(
        kept & (votes.max() >= _QUORUM * weights.sum()), members.names[votes.argmax()], -1
    )
    known = seen.any(axis=1).astype(hertz.dtype)
    return Rhythms(patterns, scalp, known, hertz, spread, name, kept * jnp.ones_like(hertz), kept)


@compiled
def adopt(
    model: Model, templates: Rhythms, matches: Int[Array, " templates"]
) -> tuple[Model, Int[Array, " templates"]]:
    """With the slot that leads each shared rhythm, or −1 past the last one."""
    steady, said, head = model._steady, model._verdicts, model._head
    assert said is not None
    own, count = np.arange(len(said.kinds))[steady.rhythms], len(said.kinds)
    slots = jnp.where(matches >= 0, own[0] + matches, -1)
    members = said.leaders == slots[:, None]
    # An empty slot is used first, and then the weakest of those that stand alone in the background.
    alone = jnp.sum(said.leaders == said.leaders[:, None], axis=1) == 1
    cost = steady.active * (1 + jnp.maximum(steady.evidence, 0))
    cost += 1e9 * ((said.kinds != UNUSED) + 2.0 * ~alone + 4.0 * members.any(axis=0)).astype(
        cost.dtype
    )
    absent = templates.kept & (matches < 0)
    spare = own[0] + jnp.argsort(cost[own])[jnp.cumsum(absent) - 1]
    slots, at = jnp.where(absent, spare, slots), jnp.where(absent, spare, count)

    hertz, zeros = jnp.minimum(templates.hertz, steady.sfreq / 2), 0 * templates.hertz
    mixing = ratio(templates.patterns, head.units) if head else templates.patterns
    patterns, widths = steady.unmixing @ mixing.T, zeros + _WIDTH
    peaks = jnp.diag(density(hertz, hertz, widths, steady.sfreq))
    contrasts = peaks * jnp.sum(patterns**2 / steady.spectra(hertz)[0].T, axis=0)
    patterns = lax.stop_gradient(patterns * jnp.sqrt(ratio(_FAINT, contrasts)))
    new = {"patterns": patterns, "variances": 1e-3 * patterns**2 + 1e-12, "frequencies": hertz}
    new |= {"widths": widths, "limits": jnp.stack([hertz, hertz, widths, widths])}
    steady = _with(steady, at, new | {"active": zeros + 1, "evidence": zeros})

    new = dict.fromkeys(("reliability", "power_sd", "fits"), zeros) | {"weights": zeros + 1}
    new |= {"leaders": at, "frequencies": hertz, "frequency_sd": templates.spread}
    said = _with(said, at, new)
    if head:
        places, fits = locate(head, on_the_scalp(head, mixing))
        said = _with(said, at, {"fits": fits})
        said = dataclasses.replace(said, places=said.places.at[at].set(places, mode="drop"))
    members = said.leaders == slots[:, None]
    names = jnp.where(jnp.isin(said.names, templates.names), -1, said.names)
    names = jnp.where(members.any(axis=0), templates.names[members.argmax(axis=0)], names)
    said = dataclasses.replace(
        said, kinds=jnp.where(members.any(axis=0), RHYTHM, said.kinds), names=names
    )
    return dataclasses.replace(model, _steady=steady, _verdicts=said), slots


def _with(part: T, at: Array, values: dict[str, Array]) -> T:
    """With new values in some slots. An index past the last slot sets nothing."""
    old = {name: jnp.asarray(getattr(part, name)) for name in values}
    new = {
        k: old[k].at[..., at].set(x.astype(old[k].dtype), mode="drop") for k, x in values.items()
    }
    return dataclasses.replace(part, **new)
