"""A zero-mean, unit-variance Gaussian field as a linear map of standard normals: w = B u."""

from rareflow.fields.expansion import Expansion, expand
from rareflow.fields.parts.maps import LinearMap
from rareflow.fields.parts.request import Kernel, Request

__all__ = ["Expansion", "Kernel", "LinearMap", "Request", "expand"]
