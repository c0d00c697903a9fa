"""All that touches jaxprs, primitives or JAX's private names. The rest of the package uses only the names here."""

from jaxpf.runtime.internal.branches import computed_once, either, worth_a_branch
from jaxpf.runtime.internal.dependence import Dependence, count_primitive, in_derivative
from jaxpf.runtime.internal.influence import influences, numbered, union
from jaxpf.runtime.internal.layout import particle_axes, particle_axis, take_turned, turned, turned_back
from jaxpf.runtime.internal.mapping import map_constant
from jaxpf.runtime.internal.primitives import derivative_only, refuse_derivative
from jaxpf.runtime.internal.programs import as_data, closure_converted, hoisted, result_of, stop_sharing
from jaxpf.runtime.internal.surrogates import differentiate_as, unless_differentiated, varied_part
from jaxpf.runtime.internal.traces import is_plain_call, under_vmap
from jaxpf.runtime.internal.varying import apply_equation, as_unvarying, branch
