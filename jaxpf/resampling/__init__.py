"""Resampling schemes: functions (key, log_weights) -> ancestors.

The ten in `SCHEMES` are those that Chopin, Singh, Soto and Vihola compare (arXiv:2203.10037), which these modules call
"the paper". With normalised weights w, each gives particle j an expected N·w[j] offspring. A particle is light if its
weight is at most the mean, and otherwise heavy. Its surplus is N·w − 1, and the deficit p is Σ(1 − N·w)₊.

A family's module starts with an underscore, since its plain name belongs to the function.
"""

from jaxpf.resampling._soft import soft
from jaxpf.resampling._transport import transport
from jaxpf.resampling.schemes import (
    SCHEMES,
    killing,
    multinomial,
    residual,
    ssp,
    ssp_partition,
    stratified,
    stratified_partition,
    symmetrised_systematic,
    systematic,
    systematic_partition,
)

__all__ = [
    "SCHEMES",
    "killing",
    "multinomial",
    "residual",
    "soft",
    "ssp",
    "ssp_partition",
    "stratified",
    "stratified_partition",
    "symmetrised_systematic",
    "systematic",
    "systematic_partition",
    "transport",
]
