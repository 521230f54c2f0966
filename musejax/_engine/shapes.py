"""Names for the arrays that recur. A tile holds one node in each of its lanes, the last axis."""

from jaxtyping import Array, Bool, Float, Int, UInt32

from musejax._base import checks

Floats = Float[Array, "lanes"]
Ints = Int[Array, "lanes"]
Flags = Bool[Array, "lanes"]
Words = UInt32[Array, "lanes"]  # uniform random bits
Offers = Float[Array, "options lanes"]  # what each option pays now, or minus infinity if forbidden
Index = Int[Array, ""]
Key = UInt32[checks.Array, "2"]  # on the host or on a device
