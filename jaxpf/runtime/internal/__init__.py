"""All that touches jaxprs, primitives or JAX's private names. The rest of the package uses only the names here."""

from jaxpf.runtime.internal.barriers import stored, vectorised
from jaxpf.runtime.internal.branches import computed_once, either, pick, without_branches, worth_a_branch
from jaxpf.runtime.internal.budget import forget_programs, limited_jit
from jaxpf.runtime.internal.copies import unit_by_unit
from jaxpf.runtime.internal.dependence import Dependence, in_derivative, is_affine
from jaxpf.runtime.internal.disk_cache import keep_programs_in, warn_of_unwritable
from jaxpf.runtime.internal.draws import Reparameterised
from jaxpf.runtime.internal.factorisations import factorised_once
from jaxpf.runtime.internal.indices import clamped_index, entry_used_twice
from jaxpf.runtime.internal.influence import influences, numbered, union
from jaxpf.runtime.internal.jaxprs import is_plain_call, vmap_size
from jaxpf.runtime.internal.layout import particle_axes, particle_axis, particles_last, take_turned, turned, turned_back
from jaxpf.runtime.internal.mapping import map_constant
from jaxpf.runtime.internal.memory import Batching, batch_that_fits
from jaxpf.runtime.internal.networks import holds_network, recorded, replayed
from jaxpf.runtime.internal.programs import (
    as_data,
    closure_converted,
    for_running,
    has_forward_mode,
    hoisted,
    holds_name,
    ingredients_of,
    numbers_written_in,
    result_of,
    run_compiled,
    stop_sharing,
)
from jaxpf.runtime.internal.shard_maps import as_unvarying, branch, call_on_callers_mesh
from jaxpf.runtime.internal.surrogates import (
    derivative_only,
    differentiate_as,
    named,
    of_some_leaves,
    recomputed,
    refuse_derivative,
    unless_differentiated,
    varied_part,
)
