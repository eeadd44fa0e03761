"""The passes that are long runs of arithmetic, for x86-64 processors with AVX-512."""

cimport cython
from libc.string cimport memset

import numpy as np

include "products.pxi"
include "multinomial.pxi"
include "absorbed.pxi"
