"""The fusion model as a NumPyro model, with its hidden chain summed out, and its kernel."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Int, PRNGKeyArray
from numpyro import handlers

from jaxssm import hmm
from jaxssm.lattice._gibbs import sweep
from jaxssm.lattice._inference import emissions, fill_missing, paired_chain
from jaxssm.lattice._model import UNLABELLED, Features, FusionModel, Prior
from jaxssm.lattice._start import random_starts
from jaxssm.numerics import take
from jaxssm.numerics.mcmc import Kernel


def fusion_model(
    features: Features,
    labels: Int[Array, "sequences steps"] | None,
    prior: Prior,
    states: int = 6,
    classes: int = 2,
) -> FusionModel:
    """The classifier of sleep spindles and of other labelled segments. See `FusionModel`.

    The sites are `FusionModel`'s fields, the prior's "rate" β, the factor "segments", and "labels".
    Every latent site is continuous, so NUTS can sample it, and so can `BlockedGibbs`.

    Args:
        features: of a batch of sequences, shaped (sequences, steps, sensors, ...).
        labels: each step's class, or −1 where it is unknown. With None, `Predictive` draws them.
        prior: such as `Prior.from_features(features)`.
        states: how many hidden states there are.
        classes: how many classes.

    Returns:
        The parameters that were drawn, from which a model that calls this one can derive more.

    References:
        Sykacek, Rezek and Roberts (2005), "Bayes consistent classification of EEG data by
        approximate marginalisation".
    """

    def draw(name: str, law: dist.Distribution, *leading: int) -> Array:
        return numpyro.sample(name, law.expand((*leading, *law.batch_shape)).to_event())

    def rows(size: int) -> dist.Distribution:
        return dist.Dirichlet(jnp.full(size, prior.counts, prior.center.dtype))

    sensors = (states,) * (not prior.tied_reliability) + prior.center.shape[:1]
    rate = draw("rate", dist.Gamma(prior.hyper_shape, prior.hyper_rate))
    sites = {
        "initial": draw("initial", rows(states)),
        "transition": draw("transition", rows(states), states),
        "label_initial": draw("label_initial", rows(classes), states),
        "label_transition": draw("label_transition", rows(classes), states, classes),
        "reliability": draw("reliability", dist.Beta(prior.counts, prior.counts), *sensors),
        "means": draw("means", dist.Normal(prior.center, prior.spread), states),
        "variances": draw("variances", dist.InverseGamma(prior.shape, rate), states),
    }
    drawn = from_sites(sites, prior)
    given = _Labels(drawn, fill_missing(features))
    numpyro.factor("segments", given.log_joint(given.unknown))
    numpyro.sample("labels", given, obs=labels)
    return drawn


def from_sites(sites: dict[str, Array], prior: Prior) -> FusionModel:
    fields = {name: value for name, value in sites.items() if name != "rate"}
    if prior.tied_reliability:
        shape = sites["means"].shape[:-1]
        fields["reliability"] = jnp.broadcast_to(sites["reliability"][..., None, :], shape)
    return FusionModel(**fields)


def as_sites(model: FusionModel, rate: Array, prior: Prior) -> dict[str, Array]:
    reliability = model.reliability[0] if prior.tied_reliability else model.reliability
    return vars(model) | {"rate": rate, "reliability": reliability}


class _Labels(dist.Distribution):
    """Of the labels, given the segments."""

    pytree_data_fields = ("model", "log_emissions")

    def __init__(self, model: FusionModel, features: Features) -> None:
        self.model = model
        self.log_emissions = jax.vmap(emissions, (None, 0))(model, features)[0]
        super().__init__(event_shape=self.log_emissions.shape[:2], validate_args=False)

    @property
    def support(self) -> dist.constraints.Constraint:  # type: ignore[override]
        classes = self.model.label_initial.shape[-1]
        return dist.constraints.independent(dist.constraints.integer_interval(-1, classes - 1), 2)

    @property
    def unknown(self) -> Int[Array, "sequences steps"]:
        return jnp.full(self.event_shape, UNLABELLED)

    def log_joint(self, labels: Int[Array, "sequences steps"]) -> Array:
        def one(log_emissions: Array, labels: Array) -> Array:
            return hmm.log_likelihood(*paired_chain(self.model, log_emissions, labels))

        return jax.vmap(one)(self.log_emissions, labels).sum()

    def log_prob(self, value: Array, intermediates: None = None) -> Array:
        joint = jnp.vectorize(self.log_joint, signature="(a,b)->()")(value)
        return joint - self.log_joint(self.unknown)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        def one(key: PRNGKeyArray, log_emissions: Array, labels: Array) -> Array:
            return hmm.sample_path(key, *paired_chain(self.model, log_emissions, labels))

        keys = jax.random.split(key, (*sample_shape, len(self.log_emissions)))
        keys = keys.reshape(-1, len(self.log_emissions), *key.shape)
        paths = jax.vmap(jax.vmap(one), (0, None, None))(keys, self.log_emissions, self.unknown)
        return paths.reshape(sample_shape + self.event_shape) % self.model.label_initial.shape[-1]


class _State(NamedTuple):
    z: dict[str, Array]
    rng_key: PRNGKeyArray


class BlockedGibbs(Kernel):
    """Samples every site of `fusion_model`. Run it with that model's arguments, labels included.

    A sweep draws whole paths of states and labels, and then the parameters. Without `init_params`
    it starts at random.

    Args:
        model: a function with the arguments of `fusion_model`, which calls it and may then add
            deterministic sites. By default, `fusion_model` itself.
    """

    def __init__(self, model: Callable[..., Any] | None = None) -> None:
        self._model = fusion_model if model is None else model

    def _start(self, key: Array, given: Any, args: Any, kwargs: Any) -> _State:
        key, start_key = jax.random.split(key)
        if given is None:
            arguments = _arguments(args, kwargs)
            start = take(random_starts(start_key, *arguments, count=1), 0)
            given = as_sites(start, start.variances[0], arguments[2])
        if self.model is not fusion_model:
            _check_sites(self.model, given, args, kwargs)
        return _State(given, key)

    def _step(self, state: _State, args: Any, kwargs: Any) -> _State:
        features, labels, prior, *_ = _arguments(args, kwargs)
        key, sweep_key = jax.random.split(state.rng_key)
        drawn = sweep(sweep_key, from_sites(state.z, prior), features, labels, prior)
        return _State(as_sites(*drawn, prior), key)


def _check_sites(model: Callable[..., Any], draw: dict, args: Any, kwargs: Any) -> None:
    sites = handlers.trace(handlers.substitute(handlers.seed(model, 0), draw))
    drawn = {n for n, site in sites.get_trace(*args, **kwargs).items() if site["type"] == "sample"}
    if other := drawn ^ {*draw, "segments", "labels"}:
        raise ValueError(
            f"BlockedGibbs samples just the sites of fusion_model, and this model differs in "
            f"{sorted(other)}. Add only deterministic sites, or use NUTS."
        )


def _arguments(args: Any, kwargs: Any) -> tuple[Any, Any, Any, int, int]:
    bound = inspect.signature(fusion_model).bind(*args, **kwargs)
    bound.apply_defaults()
    features, labels, prior, states, classes = bound.args
    return fill_missing(features), labels, prior, states, classes
