"""The numbers that a user may tune."""

import equinox as eqx
from jaxtyping import ArrayLike, Float

Number = Float[ArrayLike, ""]


class Settings(eqx.Module):
    """The priors and thresholds of a `Model`. They are leaves of it, so `grad` reaches them.

    The first four, `strength` and `passing_noise` act in every `clean`, and have a useful gradient.
    The others decide which slots are in use and which channels are bad, so their gradient is zero.

    Attributes:
        slow_weight: of the data against the prior, in judging whether an eye or a transient is on.
            It is under 1 because slow EEG has heavier tails than a Gaussian's.
        fast_weight: the same for muscle.
        eye_activity: the power of the eyes between blinks, as a share of the background's in their
            direction. It is scaled down for under 19 channels, which cannot tell it from brain.
        hum_bandwidth: in Hz. A hum is followed at least this fast.
        slot_cost: the prior's charge for a steady source, in nats for each channel and four more.
        rhythm_cost: a further charge for a rhythm or drift, in nats for each second. On a long
            recording any misfit is significant, so a source must be large as well.
        min_confidence: a candidate that fits no kind of artefact this well stays in the background.
        transient_size: how many times a channel's usual size makes a slow event a transient.
        damage: what stays this many times the usual power after cleaning counts as unrepaired.
        strength: above 1 more is removed, and more of the brain with it. It divides the next three,
            and multiplies `slow_weight` and `eye_activity`.
        electrode_noise: a channel is bad if what the others cannot predict of it is this many times
            a usual channel's power; less on a cap of over 48 electrodes.
        passing_noise: a passing source must be this many times as loud as chance would make it.
        tension: a steady muscle must have this many times a usual channel's power, at its peak.
        least_evidence: a rhythm with fewer nats in a minute counts as background. The limit grows
            as the root of the time, and is lower for under 19 channels.
    """

    slow_weight: Number = 0.17
    fast_weight: Number = 1.0
    eye_activity: Number = 0.5
    hum_bandwidth: Number = 0.2
    slot_cost: Number = 1.0
    rhythm_cost: Number = 0.3
    min_confidence: Number = 0.5
    transient_size: Number = 18.0
    damage: Number = 100.0
    strength: Number = 1.0
    electrode_noise: Number = 5.0
    passing_noise: Number = 4.0
    tension: Number = 1.0
    least_evidence: Number = 120.0
